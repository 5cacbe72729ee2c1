"""Each message names the file, the column, the row and the value."""

import gzip
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.files.shop import CSV, load, load_shop, write

CASES = [
    ("log", "7,0,", "7,,", "log.csv, row 3, column 'reward': an empty cell leaves the reward"),
    ("log", "7,0,", "7,n/a,", "row 3, column 'reward': 'n/a' leaves the reward missing"),
    ("log", "7,0,", "7,-inf,", "log.csv, row 3, column 'reward': '-inf' is infinite"),
    ("log", "7,0,", "7,1e999,", "row 3, column 'reward': '1e999' is infinite"),
    ("log", "\n7,0,", "\n\n\n7,lots,", "row 5, column 'reward': 'lots' is not a number"),
    ("log", "7,0,0.25", "7,0,0", "row 3, column 'propensity': '0' is not a propensity in (0, 1]"),
    ("log", "7,0,0.25", "7,0,25", "row 3, column 'propensity': '25' is not a propensity"),
    ("log", "7,0,0.25", "7,0,0.5", "row 3, column 'propensity': '0.5' contradicts --behavior"),
    ("log", "\n7,", "\n07,", "log.csv, row 3, column 'action': '07' is not among the items"),
    ("log", "\n7,", "\nna,", "items.csv has 'NA', which is a different identifier"),
    ("log", "\n7,", "\n,", "row 3, column 'action': an empty cell leaves the action missing"),
    ("log", "\n7,", "\n\x1b[2J,", r"'\x1b[2J' is not among the items"),
    ("log", "España", "Italia", "policy.csv has no policy for 'country' = 'Italia'"),
    ("log", "España", "", "row 3, column 'country': an empty cell leaves the key missing"),
    ("log", "reward", "Rewards", "log.csv has no column 'reward'. Did you mean 'Rewards'?"),
    ("log", "age", "reward", "log.csv: columns 2 and 5 are both named 'reward'"),
    ("log", "1450.5", "inf", "row 3, column 'age': 'inf' is infinite"),
    ("log", "1450.5", "1450,5", "log.csv, row 3 has 6 fields; the header has 5"),
    ("log", "España", '"España', "log.csv, row 3: a quotation mark is not closed"),
    ("log", ",0.25,France,44\n", "", "row 5 has 2 fields; the header has 5. The file is cut off"),
    ("log", "44\n", "44\nTotal,1251.625,,,\n", "row 6: 'Total' marks a totals row"),
    ("items", "NA,", "7,", "items.csv, row 4, column 'action': '7' is a duplicate of row 3"),
    ("items", "price\n", "price\n-,-,(EUR)\n", "items.csv, row 2 holds units"),
    ("items", ",4\n", ",4\n(4 rows)\n", "items.csv, row 6 has 1 field;"),
    (
        "items",
        "3\ncafé,décor,4",
        "$3\ncafé,décor,4 €",
        "row 5, column 'price': '4 €' is in another",
    ),
    ("policy", "0.875", "0.8", "for 'country' = 'Zürich', from row 2, sum to 0.925, not 1"),
    ("policy", "0.875", "87.5", "policy.csv, row 3, column 'probability': '87.5' is not a prob"),
    ("policy", "0.875", "-0.1", "row 3, column 'probability': '-0.1' is not a probability"),
    ("policy", "France,7", "France,NA", "row 6, column 'action': 'NA' is listed twice for"),
    ("policy", "café", "tea", "policy.csv, row 4, column 'action': 'tea' is not among the items"),
    ("policy", "country", "contry", "has no column 'contry'. Did you mean 'country'?"),
    ("policy", "country", "place", "column 'place' is a key to match against the log"),
    ("policy", "probability", "prob", "policy.csv has no column 'probability'"),
]


@pytest.mark.parametrize(("kind", "old", "new", "message"), CASES)
def test_faulty_cell(tmp_path, kind, old, new, message):
    assert CSV[kind].count(old) == 1
    with pytest.raises(ValueError, match=re.escape(message)):
        load_shop(tmp_path, **{kind: CSV[kind].replace(old, new)})


@pytest.mark.parametrize("kind", CSV)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: "", "is empty"),
        (lambda t: "\ufeff \n\n", "is empty"),
        (lambda t: t.split("\n")[0], "is empty: it has column names but no rows"),
        (lambda t: gzip.compress(t.encode())[:-12], "cannot be unpacked"),
        (lambda t: b"PAR1" + t.encode(), "cannot be read as Parquet"),
        (lambda t: b"PK\x03\x04" + t.encode(), "cannot be read as an Excel workbook"),
        (lambda t: bytes(range(256)), "is not a CSV, TSV, JSON Lines, Parquet or Excel file"),
        (lambda t: t.encode() + b"caf\xe9,1,1", "byte 0xe9 is not valid in utf-8"),
        (lambda t: '{"action": 1}\n{"action": }', "line 2, character 12: not valid JSON"),
        (lambda t: '{"action": 1}\n[1]', "record 2 is not a JSON object"),
    ],
)
def test_faulty_file(tmp_path, kind, change, message):
    with pytest.raises(ValueError, match=rf"{kind}\.csv.*{re.escape(message)}"):
        load_shop(tmp_path, **{kind: change(CSV[kind])})


def test_shifted_fields_are_noticed_beyond_the_columns_in_use(tmp_path):
    rows = "name,action,reward,note\n" + "Ann,1,1,x\n" * 3000 + "Doe,2,1,1,x\n" + "Bo,1,0,x\n"
    with pytest.raises(ValueError, match="row 3002 has 5 fields"):
        load(write(tmp_path, "log.csv", rows))


def test_rows_are_numbered_as_in_a_spreadsheet(tmp_path):
    text = 'Title\n\nnote,action,reward\n"two\nlines",a,1\n\nx,b,?\n'
    for ending in ("\n", "\r"):
        with pytest.raises(ValueError, match="row 6, column 'reward'"):
            load(write(tmp_path, "log.csv", text.replace("\n", ending)))


def test_frames_count_rows_from_zero():
    log = pd.DataFrame({"action": [1, 2], "reward": [1, np.nan]})
    with pytest.raises(ValueError, match=r"log, row 1 \(counting from 0\), column 'reward'"):
        load(log)


def test_columns_are_listed_when_none_matches(tmp_path):
    log = write(tmp_path, "log.csv", "Export, May\nitem;click;age\na;1,5;2,5\n")
    with pytest.raises(ValueError, match="Its columns are 'item', 'click', 'age'"):
        load(log)


def test_ambiguous_thousands(tmp_path):
    log = write(tmp_path, "log.csv", 'action,reward\na,2\nb,"1,234"\n')
    with pytest.raises(ValueError, match=r"row 3, column 'reward': '1,234' could be .*--decimal"):
        load(log)


def test_a_thousand_is_not_item_one():
    log = pl.DataFrame({"action": ["1,000"], "reward": [1]})
    with pytest.raises(ValueError, match="items has '1000', which is a different identifier"):
        load(log, items=pl.DataFrame({"action": [1, 1000]}))


def test_identifiers_that_floats_have_rounded():
    with pytest.raises(ValueError, match="too large for a floating-point column"):
        load(pl.DataFrame({"action": [1.0, 2.0**60], "reward": [1, 0]}))


def test_action_that_the_behavior_policy_never_takes():
    log = pl.DataFrame({"action": ["a", "b"], "old": ["a", "a"], "reward": [1, 0]})
    with pytest.raises(ValueError, match=r"row 1 .*'b' has probability 0 under the behavior"):
        load(log, behavior="column:old")


def test_missing_file_suggests_its_neighbour(tmp_path):
    write(tmp_path, "log.csv", CSV["log"])
    with pytest.raises(ValueError, match=r"there is no file .*Did you mean 'log\.csv'"):
        load(tmp_path / "logs.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "unifrom"}, "'unifrom' is neither uniform, nor column:NAME, nor a file"),
        ({"target": "column:actoin"}, "Did you mean 'action'?"),
        ({"target": 3}, "target must be a path or a pandas or Polars frame, not int"),
        ({"epsilon": 0.1}, "--epsilon applies to a column:NAME policy"),
        ({"epsilon": float("nan")}, "--epsilon must be between 0 and 1"),
        ({"behavior_epsilon": 0.1}, "--behavior-epsilon needs --behavior column:NAME"),
        ({"embedding": ("country",)}, "give --items"),
        ({"clusters": 4}, "--clusters builds the embedding from --features"),
        ({"context": ("Reward",)}, "cannot hold the action or the reward"),
        ({"categorical": ("age",)}, "not in --context or --features"),
        ({"propensity": "pscore"}, "has no column 'pscore'"),
        ({"encoding": "rot13"}, "encoding 'rot13' is unknown"),
        ({"decimal": ";"}, "--decimal must be"),
    ],
)
def test_faulty_option(tmp_path, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(write(tmp_path, "log.csv", CSV["log"]), **options)
