"""Policies that users bring as a function or as a subclass."""

import pickle
import time
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import mdr_bench as mb
from mdr_bench.kernels.threads import for_each
from tests.kernels.cases import Bare, assert_close, distributions, threads


def as_function(table):
    return mb.FunctionPolicy(table.__getitem__, table.shape[1])


@pytest.mark.parametrize("make", [as_function, Bare])
def test_an_evaluation_is_that_of_the_table(make):
    rng, n_rows = np.random.default_rng(0), 20_000  # More than one block.
    target, behavior = distributions(rng, n_rows, 12), distributions(rng, n_rows, 12, zeros=0.1)
    action = mb.Tabular(behavior).sample(n_rows)
    log = mb.Log(action, rng.normal(action % 3), rng.normal(size=(n_rows, 2)))
    inputs = {"log": log, "embedding": mb.Embedding.from_codes(np.arange(12) % 3)}
    found = mb.evaluate(**inputs, target=make(target), behavior=make(behavior))
    expected = mb.evaluate(**inputs, target=target, behavior=behavior)
    for name in expected:
        assert_close(found[name].value, expected[name].value, 1e-10)


def test_memory_is_bounded_by_the_block():
    n_rows, n_actions, sizes = 400, 100_000, []

    def function(rows):
        sizes.append(len(rows) * n_actions)
        return np.full((len(rows), n_actions), 1 / n_actions)

    policy = mb.FunctionPolicy(function, n_actions)
    policy.probability([0])
    tracemalloc.start()
    found = policy.probability(np.arange(n_rows))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(found, np.full(n_rows, 1 / n_actions))
    assert max(sizes) <= 2**22
    assert peak < 4 * 8 * 2**22 < 8 * n_rows * n_actions


@pytest.mark.parametrize("store", [np.float32, np.int8, sparse.csr_array, np.ndarray.tolist])
def test_the_function_may_return_any_kind_of_array(store):
    policy = mb.FunctionPolicy(lambda rows: store(np.eye(3)[rows]), 3)
    assert policy.probability([0, 0, 2]).tolist() == [1, 0, 1]


def test_the_function_sees_the_logs_rows_once_each_and_one_call_at_a_time():
    seen, busy, buffer = [], [], np.empty((2, 8))

    def function(rows):
        busy.append(1)
        time.sleep(0.002)
        seen.append((len(busy), rows.tolist()))
        buffer[:] = np.eye(8)[rows]
        busy.pop()
        return buffer

    policy = mb.FunctionPolicy(function, 8).take(np.arange(8)[::-1])
    with threads(3):
        drawn = for_each(lambda i: policy.take(np.array([i, 7, i])).sample(3).tolist(), range(7))
    assert drawn == [[7 - i, 0, 7 - i] for i in range(7)]
    assert sorted(seen) == [(1, [0, i]) for i in range(1, 8)]


def test_it_survives_pickling():
    policy = as_function(np.eye(3)).take(np.array([2, 0]))
    assert pickle.loads(pickle.dumps(policy)).sample(2).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.5, 0.6], "target: .*row 17000 sums to 1.1"),
        ([1.5, -0.5], "target: .*row 17000, column 1 is -0.5"),
        ([np.nan, 1], "target: .*row 17000, column 0 is nan"),
    ],
)
@pytest.mark.parametrize("make", [as_function, Bare])
def test_a_bad_row_is_named_by_its_place_in_the_log(make, row, message):
    table = np.full((17_001, 2), 0.5)
    table[17_000] = row
    log = mb.Log(np.zeros(len(table)), np.zeros(len(table)), propensity=np.full(len(table), 0.5))
    with pytest.raises(ValueError, match=message):
        mb.evaluate(log, target=make(table), estimators=["ips"])


@pytest.mark.parametrize("result", [None, [0.5, 0.5], np.eye(2), np.eye(3), [["a", "b"]] * 3])
def test_a_result_of_the_wrong_form(result):
    with pytest.raises(ValueError, match="the function's result for 3 rows from 0 to 2"):
        mb.FunctionPolicy(lambda rows: result, 2).probability([0, 0, 0])


def test_bad_arguments_and_the_functions_own_errors():
    with pytest.raises(ValueError, match="must be callable"):
        mb.FunctionPolicy(np.eye(2), 2)
    with pytest.raises(ValueError, match="n_actions"):
        mb.FunctionPolicy(len, 0)
    with pytest.raises(IndexError, match="given 3 rows from 0 to 2"):
        as_function(np.eye(2)).sample(3)
