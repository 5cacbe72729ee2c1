import tracemalloc

import numpy as np
import polars as pl
import pytest

from tests.files.shop import load, target_matrix

LOG = pl.DataFrame(
    {
        "action": ["a", "b", "a"],
        "reward": [1, 0, 1],
        "pick": ["b", "b", "c"],
        "slot": [1, 2, 1],
        "site": ["x", "x", "y"],
    }
)


def test_actions_are_those_of_log_and_policies_together():
    inputs, notices = load(LOG, "column:pick")
    assert target_matrix(inputs) == [[0, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert "the actions are the 3 that the log and the policies mention" in notices
    assert "1 action that the log never takes, such as 'c'" in notices


def test_epsilon_spreads_over_all_items():
    items = pl.DataFrame({"action": ["d", "c", "b", "a"]})
    inputs, _ = load(LOG, "column:pick", "column:pick", items, epsilon=0.5, behavior_epsilon=1.0)
    assert target_matrix(inputs)[2] == [0.125, 0.125, 0.625, 0.125]
    assert inputs.behavior.probability([0, 1, 2]).tolist() == [0.25] * 3


def test_two_keys_and_keys_that_the_log_never_uses():
    policy = pl.DataFrame(
        [("y", "1", "a", 1), ("x", "2", "a", 0.25), ("x", "2", "b", 0.75), ("x", "1", "b", 1)],
        schema={"Site": str, "slot": str, "action": str, "probability": float},
        orient="row",
    )
    unused = policy.head(1).with_columns(Site=pl.lit("z"))
    assert target_matrix(load(LOG, pl.concat([unused, policy]))[0]) == [
        [0, 1],
        [0.25, 0.75],
        [1, 0],
    ]
    with pytest.raises(ValueError, match="no policy for 'Site' = 'y' and 'slot' = '1'"):
        load(LOG, policy.tail(3))


def test_column_that_cannot_be_a_key_is_ignored_aloud():
    policy = pl.DataFrame({"action": ["b"], "title": ["Boots"], "probability": [1]})
    inputs, notices = load(LOG, policy)
    assert target_matrix(inputs) == [[0, 1]] * 3
    assert "ignored 'title'" in notices


def test_propensity_column_is_optional():
    assert "To use 'pscore', name it in" in load(LOG.with_columns(pscore=0.5))[1]
    log = LOG.with_columns(Propensity=0.5)
    assert load(log)[0].log.propensity.tolist() == [0.5] * 3
    assert load(log, propensity="")[0].log.propensity is None


def test_candidate_sets_are_stored_sparsely():
    n_rows, n_items = 20_000, 100_000  # 16 GB if it were dense.
    requests = np.arange(n_rows)
    log = pl.DataFrame({"request": requests[::-1], "action": 5 * requests[::-1], "reward": 1})
    policy = pl.DataFrame(
        {
            "request": np.repeat(requests, 2),
            "action": (5 * requests[:, None] + [0, 1]).ravel(),
            "probability": np.tile([0.25, 0.75], n_rows),
        }
    )
    tracemalloc.start()
    inputs, _ = load(log, policy, items=pl.DataFrame({"action": np.arange(n_items)}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(inputs.targets["t"].probability(inputs.log.action + 1)) == {0.75}
    assert peak < 50e6
