"""A program written against 0.1.0 keeps working, and gets the same seeded numbers."""

import json
from pathlib import Path

import pytest

import mdr_bench as mb
from tests.releases import record

RELEASE = Path(__file__).parent / "0.1.0"
INTERFACE, NUMBERS = (
    json.loads((RELEASE / f"{name}.json").read_bytes()) for name in ("interface", "numbers")
)


def same(recorded):
    """Allow for another processor's or BLAS's rounding, and no more."""
    return pytest.approx(recorded, rel=1e-7, abs=1e-10)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return record.shop(tmp_path_factory.mktemp("shop"))


def test_names():
    assert set(INTERFACE["names"]) <= set(mb.__all__)
    assert all(callable(getattr(mb, name)) for name in INTERFACE["names"])


@pytest.mark.parametrize("name", INTERFACE["arguments"])
def test_every_call_that_was_valid_means_the_same(name):
    released, today = INTERFACE["arguments"][name], record.signature(record.find(name))
    positional = [name for name, kind, _ in released if kind == "POSITIONAL_OR_KEYWORD"]
    assert [name for name, kind, _ in today if kind == "POSITIONAL_OR_KEYWORD"][
        : len(positional)
    ] == positional
    defaults = {name: default for name, kind, default in today if not kind.startswith("VAR_")}
    for argument, kind, default in released:
        if not kind.startswith("VAR_"):
            assert default in (None, defaults.pop(argument)), f"the default of {argument}"
    assert None not in defaults.values(), "an added argument is required"


def test_attributes():
    today = record.attributes()
    for kind, names in INTERFACE["attributes"].items():
        assert set(names) <= set(today[kind]), kind


@pytest.mark.parametrize("command", INTERFACE["options"])
def test_options(command):
    assert set(INTERFACE["options"][command]) <= set(record.options(command))


def test_json_keys(shop):
    for released, today in zip(INTERFACE["json"], shop, strict=True):
        assert set(released) <= record.key_paths(today)


@pytest.mark.parametrize("world", NUMBERS["worlds"])
def test_worlds_keep_their_logs_and_true_values(world):
    if world not in record.WORLDS:
        pytest.skip("needs MDR_BENCH_DATA")
    assert record.world_numbers(world) == same(NUMBERS["worlds"][world])


@pytest.mark.parametrize("case", NUMBERS["estimates"])
def test_fixed_estimators_keep_their_numbers(case):
    released, today = NUMBERS["estimates"][case], record.estimate_numbers(case)
    assert today["value"] == same(released["value"])
    assert today["stderr"] == same(released["stderr"])


def test_the_example_shop_keeps_its_numbers(shop):
    today = record.shop_numbers(shop[0])
    assert today["value"] == same(NUMBERS["shop"]["value"])
    assert today["stderr"] == same(NUMBERS["shop"]["stderr"])
