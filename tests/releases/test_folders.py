"""A results folder that 0.1.0 wrote opens whole."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mdr_bench as mb
from mdr_bench.cli import main
from tests.releases import record
from tests.studies.conftest import quick_figures  # noqa: F401
from tests.studies.helpers import contents, small

RELEASE = Path(__file__).parent / "0.1.0"
every_study = pytest.mark.parametrize("study", record.STUDIES)


@pytest.fixture
def out(tmp_path):
    return Path(shutil.copytree(RELEASE / "results", tmp_path / "results"))


def stored(out):
    """Return the files that hold numbers."""
    return {p: text for p, text in contents(out).items() if p.suffix in (".csv", ".json", ".jsonl")}


@every_study
def test_load_study_gives_the_stored_tables_and_writes_nothing(out, study):
    before = contents(out)
    result = mb.load_study(out / study)
    for name in ("estimates", "summary"):
        table = pl.read_csv(out / study / f"{name}.csv")
        assert_frame_equal(getattr(result, name).drop("study"), table, check_exact=True)
    assert (result.out, result.versions, contents(out)) == (out, {study: "0.1.0"}, before)
    assert "by mdr-bench 0.1.0" in repr(result)


@every_study
def test_repeating_its_command_prints_it(out, study):
    before = stored(out)
    released = json.loads((RELEASE / "printed.json").read_bytes())[study].splitlines()
    title, *table = record.printed([*record.STUDIES[study].split(), "--out", out]).splitlines()
    assert (title.strip(), table) == (f"{released[0].strip()}, by mdr-bench 0.1.0", released[1:])
    assert stored(out) == before


def test_it_shares_a_page_with_todays_studies(out):
    small(out)
    page = (out / "index.html").read_text(encoding="utf-8")
    assert (page.count("<table>"), page.count("mdr-bench 0.1.0")) == (3, 2)
    versions = {"n_actions": mb.__version__, "beta": "0.1.0", "labels": "0.1.0"}
    assert mb.load_study(out).versions == versions


@pytest.mark.parametrize("more", [["--seeds", "4"], ["--values", "0"], []])
def test_new_intervals_are_never_mixed_in(out, capsys, more):
    if not more:
        journal = out / "beta" / "replications.jsonl"
        journal.write_bytes(journal.read_bytes()[:-40])
    before = stored(out)
    assert main([*record.STUDIES["beta"].split(), "--out", str(out), *more]) == 2
    assert "computed by mdr-bench 0.1.0" in capsys.readouterr().err
    assert stored(out) == before


def test_load_study_says_what_is_wrong(out):
    def refused(path, message):
        with pytest.raises(ValueError, match=message):
            mb.load_study(path)

    refused(out / "nowhere", "is not a folder")
    refused(out.parent, "holds no study")
    journal, run = out / "beta" / "replications.jsonl", out / "beta" / "run.json"
    journal.write_bytes(journal.read_bytes()[:-40])
    refused(out / "beta", "lacks lines for beta=1")
    run.write_text(json.dumps(json.loads(run.read_bytes()) | {"values": [], "seeds": []}))
    refused(out / "beta", "no study in .* has finished")
    assert list(mb.load_study(out).sweeps) == ["labels"]
