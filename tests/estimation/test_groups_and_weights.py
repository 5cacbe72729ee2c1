"""Rows that are not independent, and logs that were down-sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import mdr_bench as mb
from mdr_bench.estimation.inference import totals
from tests.estimation.support import catalogue, changed, coverage, covers, terms_of

TWO = {"target": [0.3, 0.7], "behavior": mb.Uniform(2)}


def users(rng, sizes, effect=0.0):
    group = np.repeat(np.arange(len(sizes)), sizes)
    action = rng.integers(2, size=len(group))
    taste = rng.normal(size=(len(sizes), 2)) * [1, effect]
    reward = 0.5 + taste[group, 0] + taste[group, 1] * action + rng.normal(size=len(group))
    return mb.Log(action, reward, group=group)


def test_equal_groups_get_students_interval_on_their_means():
    log = users(np.random.default_rng(0), [25] * 12)
    ips = mb.evaluate(log, **TWO, estimators="ips")["ips"]
    means = ips.scores.reshape(12, 25).mean(axis=1)
    assert ips.stderr == pytest.approx(stats.sem(means))
    assert np.ptp(ips.interval) == pytest.approx(2 * stats.t.ppf(0.975, 11) * ips.stderr, rel=0.1)


@pytest.mark.parametrize("sizes", [[25] * 200, [600, 300, *[10] * 60]])
def test_repeated_users_are_covered_in_values_and_differences(sizes):
    rng = np.random.default_rng(0)
    results = [mb.evaluate(users(rng, sizes, 1.0), **TWO, estimators="dr") for _ in range(60)]
    assert coverage([r["dr"] for r in results], 0.5) >= 0.9
    assert coverage([r["dr"] - r.logged for r in results], 0) >= 0.9
    assert results[0].diagnostics.n_groups == len(sizes)


@pytest.mark.parametrize("model", ["ridge", "calibrated", "forest"])
def test_no_reward_reaches_the_predictions_of_its_own_group(model):
    inputs = changed(catalogue(0, 600)[0], group=np.arange(600) % 40) | {"model": model}
    own, log = np.arange(600) % 40 == 7, inputs["log"]
    before, after = terms_of(**inputs), terms_of(**changed(inputs, reward=log.reward + 9 * own))
    assert np.array_equal(before.at_embedding[own], after.at_embedding[own])
    assert not np.array_equal(before.at_embedding, after.at_embedding)


def test_users_who_repeat_one_item_are_no_direct_effect():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(10):
        group = np.repeat(np.arange(200), 15)
        reward = rng.normal(size=200)[group] + 0.3 * rng.normal(size=3000)
        log = mb.Log(rng.integers(60, size=200)[group], reward, group=group)
        result = mb.evaluate(**catalogue(0, 3000)[0] | {"log": log}, estimators="mips")
        p_values.append(result.diagnostics.direct_effect_p)
    assert min(p_values) > 0.002


def test_too_many_groups_are_pooled_and_the_error_stays(monkeypatch):
    log = users(np.random.default_rng(0), [3] * 20_000)
    apart = mb.evaluate(log, **TWO, estimators="ips")
    monkeypatch.setattr(totals, "_MOST_GROUPS", 1 << 12)
    pooled = mb.evaluate(log, **TWO, estimators="ips")
    assert pooled["ips"].stderr != apart["ips"].stderr
    assert pooled["ips"].stderr == pytest.approx(apart["ips"].stderr, rel=0.04)


def test_any_labels_name_groups_but_none_may_be_missing():
    for labels in (["b", "a", "b"], pd.Series(["b", "a", "b"]), [1.5, -2, 1.5], [2**70, 1, 2**70]):
        group = mb.Log([0, 0, 0], [1, 2, 3], group=labels).group
        assert group[0] == group[2] != group[1]
    for labels in (["a", None], [1.0, np.nan], pd.Series(["a", pd.NA], dtype="string")):
        with pytest.raises(ValueError, match=r"group: row 1 .* needs a group"):
            mb.Log([0, 0], [1, 2], group=labels)
    with pytest.raises(ValueError, match=r"weight: row 1 is 0\.0"):
        mb.Log([0, 0], [1, 2], weight=[1, 0])
    with pytest.raises(ValueError, match="1 group"):
        mb.evaluate(mb.Log([0, 1], [1, 2], group=[5, 5]), **TWO)


def thinned(rng, n_rows=100_000):
    action = rng.integers(2, size=n_rows)
    reward = rng.random(n_rows) < np.array([0.01, 0.05])[action]
    kept = reward | (rng.random(n_rows) < 0.1)
    return mb.Log(action[kept], reward[kept], weight=np.where(reward, 1, 10)[kept])


@pytest.mark.parametrize(
    "model", ["ridge", "calibrated", "forest", "boosting", make_pipeline(LinearRegression())]
)
def test_every_model_and_estimator_undoes_down_sampling(model):
    log = thinned(np.random.default_rng(0), 50_000)
    result = mb.evaluate(log, **TWO, model=model, estimators="dm,ips,dr,sndr,auto")
    assert [e.value for e in result.values()] == pytest.approx([0.038] * 5, abs=0.008)
    assert result["ips"].value == pytest.approx(np.average(result["ips"].scores, 0, log.weight))
    assert covers(result.logged, 0.03)


def test_a_down_sampled_interval_is_neither_narrow_nor_wide():
    rng = np.random.default_rng(0)
    found = [mb.evaluate(thinned(rng), **TWO, estimators="ips")["ips"] for _ in range(60)]
    assert coverage(found, 0.038) >= 0.9
    spread = np.std([each.value for each in found])
    assert np.mean([np.ptp(each.interval) for each in found]) < 1.3 * 3.92 * spread


def test_only_the_row_weights_proportions_matter():
    inputs = catalogue(0)[0]
    plain, scaled = mb.evaluate(**inputs), mb.evaluate(**changed(inputs, weight=np.full(4000, 7)))
    for name in plain:
        assert scaled[name].interval == pytest.approx(plain[name].interval)
