import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mdr_bench.files.columns import features
from tests.files.shop import load

DAY = 19_753  # 2024-01-31, in days since 1970.


def context(values, **options):
    maker = pd if isinstance(values, pd.Series) else pl
    log = maker.DataFrame({"x": values, "action": [0] * len(values), "reward": [0] * len(values)})
    inputs, notices = load(log, items=pl.DataFrame({"action": [0]}), context=("x",), **options)
    return inputs.log.context, notices


@pytest.mark.parametrize(
    ("values", "expected", "notice"),
    [
        ([1.5, 3.0], [[1.5], [3]], ""),
        (["true", "false"], [[1], [0]], ""),
        (["b", "NA", "b"], [[1, 0], [0, 1], [1, 0]], ""),
        (["1", "NA", "3"], [[1, 0], [2, 1], [3, 0]], "1 missing value from row 1"),
        ([1.0, float("nan"), 3.0], [[1, 0], [2, 1], [3, 0]], "filled with the mean"),
        (pd.Series([1, None, 3], dtype="Int64"), [[1, 0], [2, 1], [3, 0]], "1 missing value"),
        (pd.Series([True, None], dtype="boolean"), [[1, 0], [1, 1]], "1 missing value"),
        (pd.Series([5, 9, 5], dtype="category"), [[1, 0], [0, 1], [1, 0]], ""),
        ([None, None], [[0, 1], [0, 1]], "2 missing values"),
        (["a", None, " "], [[1, 0], [0, 1], [0, 1]], "these form a category"),
        (["007", "7"], [[0, 1], [1, 0]], "leading zeros"),
        (["36", "38", "XL"], np.eye(3).tolist(), "'XL' in row 2 (counting from 0) is not a"),
        (["NO", "NO", "SE"], [[1, 0], [1, 0], [0, 1]], ""),
        (["10.10.20.123", "10.10.20.124"], [[1, 0], [0, 1]], ""),
        (["EU", "eu"], [[1, 0], [0, 1]], "'EU' and 'eu' count as two categories"),
        ([dt.date(2024, 1, 31)], [[DAY]], ""),
        (pd.Series(pd.to_datetime(["2024-01-31 14:00+02:00"])), [[DAY + 0.5]], ""),
        (["2024-01-31", "2024-01-31T14:00+02:00"], [[DAY], [DAY + 0.5]], ""),
        (["2024-01-31 12:00:00.000Z", "2024-01-31 06:00:00"], [[DAY + 0.5], [DAY + 0.25]], ""),
        (["31/01/2024", "01/02/2024"], [[DAY], [DAY + 1]], ""),
        (["01/02/2024", "03/04/2024"], [[1, 0], [0, 1]], "these dates count as categories"),
        ([[1.0, 2.0], [3.0, 4.0]], [[1, 2], [3, 4]], ""),
        (["[1, 2]", "[3, 4e-1]"], [[1, 2], [3, 0.4]], ""),
        (pd.Series([np.array([1.0, 2.0]), None]), [[1, 2, 0], [1, 2, 1]], "1 missing value"),
    ],
)
def test_encoding(values, expected, notice):
    matrix, notices = context(values)
    assert matrix.tolist() == expected
    assert notice in notices if notice else notices == ""


def test_numbers_as_labels():
    assert context([10, 2, 10], categorical=("X",))[0].tolist() == [[0, 1], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*map(str, range(50)), "4O"], r"row 50 .*'4O' is not a number.*--categorical"),
        ([[1.0, 2.0], [3.0]], r"row 1 .*is not a list of numbers as long as"),
        (["2024-02-30"], "is not a date of the calendar"),
        ([{"a": 1}], "each cell must hold one value"),
    ],
)
def test_faulty_column(values, message):
    with pytest.raises(ValueError, match=message):
        context(values)


def test_rare_categories_share_a_column():
    matrix, notices = context([f"user {i}" for i in range(5000)] + ["regular"] * 5000)
    assert matrix.sum(axis=0).tolist() == [5000, 5000]
    assert "5,001 categories; the models see the 1 most common, and the rest (50%" in notices


def test_width_follows_the_memory_budget(monkeypatch):
    values = [f"city {i}" for i in range(100) for _ in range(i + 2)]
    assert context(values)[0].shape[1] == features.MAX_LEVELS
    monkeypatch.setattr(features, "CELL_BUDGET", 4 * len(values))
    assert context(values)[0].sum(axis=0).tolist() == [99, 100, 101, len(values) - 300]


def test_large_matrices_are_float32_and_keep_small_differences(monkeypatch):
    monkeypatch.setattr(features, "_FLOAT64_CELLS", 0)
    matrix, _ = context([1_700_000_000, 1_700_000_001, 1_700_000_003])
    assert matrix.dtype == np.float32
    assert np.diff(matrix[:, 0]).tolist() == [1, 2]
