"""Nested fields go by dotted names."""

import json

import numpy as np
import polars as pl
import pytest

from tests.files.shop import load, target_matrix, write

NAMES = {"action": "shown.id", "reward": "outcome.click.value", "context": ("user.age",)}


def events(n_rows):
    action, reward, age = np.random.default_rng(0).integers(4, size=(3, n_rows)).tolist()
    records = [
        {"shown": {"id": a}, "outcome": {"click": {"value": r}}, "user": {"age": x, "top": [r, a]}}
        for a, r, x in zip(action, reward, age, strict=True)
    ]
    return records, (action, reward, [[x] for x in age])


def lines(folder, records):
    return write(folder, "log.jsonl", "\n".join(map(json.dumps, records)))


def arrays(log):
    return log.action.tolist(), log.reward.tolist(), log.context.tolist()


@pytest.mark.parametrize("n_rows", [50, 1200])
@pytest.mark.parametrize("form", ["lines", "array", "parquet", "frame"])
def test_dotted_names(tmp_path, form, n_rows):
    records, expected = events(n_rows)
    pl.DataFrame(records).write_parquet(tmp_path / "log.parquet")
    source = {
        "lines": lines(tmp_path, records),
        "array": write(tmp_path, "log.json", json.dumps(records)),
        "parquet": tmp_path / "log.parquet",
        "frame": pl.DataFrame(records),
    }[form]
    assert arrays(load(source, **NAMES)[0].log) == expected
    with pytest.raises(ValueError, match=r"Did you mean 'user\.age'"):
        load(source, **NAMES | {"context": ("user.aeg",)})


@pytest.mark.parametrize("n_rows", [50, 1200])
def test_positions_in_lists_and_keys_with_dots(tmp_path, n_rows):
    records, expected = events(n_rows)
    records[-1]["user.age"] = records[-1]["user"].pop("age")
    log = lines(tmp_path, records)
    assert arrays(load(log, **NAMES)[0].log) == expected
    assert arrays(load(log, **NAMES | {"action": "user.top.1"})[0].log) == expected


@pytest.mark.parametrize("n_rows", [50, 1200])
@pytest.mark.parametrize("outcome", [None, 3, {}, {"click": "none"}, [1]])
def test_a_record_without_the_field_is_named(tmp_path, n_rows, outcome):
    records, _ = events(n_rows)
    records[-1]["outcome"] = outcome
    with pytest.raises(ValueError, match=rf"record {n_rows}, column 'outcome\.click\.value': an"):
        load(lines(tmp_path, records), **NAMES)


def test_a_field_that_comes_late_and_a_nested_key_of_a_policy(tmp_path):
    records = [{"action": 0, "reward": 1, "user": {"tier": "a"}}] * 1100
    records.append({"action": 1, "reward": 0, "user": {"tier": "b", "age": 3}})
    policy = [{"user": {"tier": t}, "action": a, "probability": 1} for a, t in enumerate("ba")]
    target = write(tmp_path, "policy.json", json.dumps(policy))
    inputs, _ = load(lines(tmp_path, records), target, context=("user.age",))
    assert inputs.log.context[-2:].tolist() == [[3, 1], [3, 0]]
    assert target_matrix(inputs)[-2:] == [[0, 1], [1, 0]]
