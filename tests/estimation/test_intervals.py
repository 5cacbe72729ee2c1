"""The one rule for intervals: on the kinds of log that fool a sample's own spread."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import mdr_bench as mb
from tests.estimation.support import catalogue, changed, codes_of, coverage, covers


def one_item(reward, rng, known=True, name="ips"):
    """A uniform logger over 100 items, and a target that takes one of them."""
    n_rows = len(reward)
    log = mb.Log(rng.integers(100, size=n_rows), reward, propensity=np.full(n_rows, 0.01))
    behavior = mb.Uniform(100) if known else None
    return mb.evaluate(log, target=np.eye(100)[3], behavior=behavior, estimators=[name])


def mean_of(reward, level=0.95, **columns):
    log = mb.Log(np.zeros(len(reward)), reward, **columns)
    return mb.evaluate(log, target=[1.0], behavior=[1.0], estimators="ips", level=level).logged


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_symmetric_rewards_get_students_interval(level):
    reward = np.array([-3.0, -1, 0, 1, 3]) + 10
    logged = mean_of(reward, level)
    assert logged.stderr == pytest.approx(stats.sem(reward))
    assert logged.interval == pytest.approx(stats.t.interval(level, 4, 10, stats.sem(reward)))


@pytest.mark.parametrize("clicks", [3, 10, 100])
def test_clicks_get_nearly_the_likelihood_ratio_interval_below_and_wilsons_above(clicks):
    low, high = mean_of(np.arange(20_000) < clicks).interval
    deviance = 2 * (stats.binom.logpmf(clicks, 20_000, [clicks / 20_000, low]) @ [1, -1])
    assert deviance == pytest.approx(1.96**2, rel=0.2)
    wilson = stats.binomtest(clicks, 20_000).proportion_ci(method="wilson")
    assert high == pytest.approx(wilson.high, rel=1e-3)


def test_skewed_rewards_get_more_room_on_their_long_side():
    reward = np.random.default_rng(0).lognormal(size=200)
    logged, plain = mean_of(reward), stats.t.ppf(0.975, 199) * stats.sem(reward)
    lean = 1.97**2 / 2 * stats.skew(reward) * reward.std() / 200
    assert logged.value - logged.interval[0] == pytest.approx(plain)
    assert logged.interval[1] - logged.value == pytest.approx(lean + np.hypot(lean, plain), 0.01)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("amount", "offset"), [(1, 0), (5, 0), (-5, 0), (-1, 1)])
def test_rare_clicks_revenue_and_costs_are_covered_and_so_is_a_gain_of_zero(amount, offset, known):
    rng = np.random.default_rng(0)
    rewards = offset + amount * (rng.random((60, 10_000)) < 0.01)
    results = [one_item(reward, rng, known, "snips" if offset else "ips") for reward in rewards]
    values = [next(iter(result.values())) for result in results]
    assert coverage(values, offset + amount * 0.01) >= 0.93
    assert coverage([v - r.logged for v, r in zip(values, results, strict=True)], 0) >= 0.93
    assert np.mean([result.verdict.outcome != "unclear" for result in results]) <= 0.07
    low, high = sorted([offset, offset + amount])
    assert all(low <= each.interval[0] <= each.interval[1] <= high for each in values)
    assert np.median([np.ptp(each.interval) for each in values]) < 0.07 * abs(amount)


def test_a_log_without_clicks_leaves_wilsons_room():
    result = one_item(np.zeros(10_000), np.random.default_rng(0))
    assert result["ips"].interval == pytest.approx((0, 3.84 / 100), rel=0.05)
    assert result.logged.interval == pytest.approx((0, 3.84 / 10_000), rel=0.01)


@pytest.mark.parametrize("known", [True, False])
def test_policies_that_differ_on_few_rows_get_a_small_interval_that_covers(known):
    rng, found = np.random.default_rng(0), []
    for _ in range(30):
        action = rng.integers(100, size=10_000)
        reward = rng.random(10_000) < np.where(action == 1, 0.4, 0.2)
        log = mb.Log(action, reward, propensity=np.full(10_000, 0.01))
        new, old = (
            mb.evaluate(
                log,
                target=mb.EpsilonGreedy(greedy, 100, 0),
                behavior=mb.Uniform(100) if known else None,
                estimators="ips",
            )["ips"]
            for greedy in (rng.random(10_000) < 0.01, np.zeros(10_000))
        )
        found.append(new - old)
    assert coverage(found, 0.002) >= 0.96
    assert np.mean([np.ptp(each.interval) for each in found]) < np.ptp(old.interval) / 2


def test_a_large_log_pays_nothing_for_the_care():
    """The target's item is also the quietest, so that the pooled noise would be far too much."""
    rng = np.random.default_rng(0)
    action = rng.integers(5, size=400_000)
    log = mb.Log(action, rng.normal(0, np.where(action == 0, 1, 4)))
    ips = mb.evaluate(log, target=np.eye(5)[0], behavior=mb.Uniform(5), estimators="ips")["ips"]
    assert np.ptp(ips.interval) == pytest.approx(2 * 1.96 * ips.stderr, rel=0.03)


@pytest.mark.parametrize("name", ["ips", "dr", "snips", "sndr", "auto"])
def test_weights_that_the_log_did_not_draw_widen_the_interval(name):
    """A tenth of the target is on an item logged once in a billion rows, and always pays."""
    rng = np.random.default_rng(0)
    log = mb.Log(np.zeros(20_000), rng.random(20_000) < 0.2)
    found = mb.evaluate(log, target=[0.9, 0.1], behavior=[1 - 1e-9, 1e-9], estimators=name)[name]
    assert covers(found, 0.28)
    assert covers(found, 0.18)
    assert np.ptp(found.interval) < 0.25


def test_an_action_that_no_row_holds_may_earn_anything():
    rng, q = np.random.default_rng(0), np.array([0.6, 0.6, 0.7, 0])
    logger, found = np.array([0.6, 0.35, 0.05, 0]), []
    for action in rng.choice(4, (15, 6000), p=logger):
        log = mb.Log(action, rng.binomial(1, q[action]), propensity=logger[action])
        found.append(mb.evaluate(log, target=[0, 0.05, 0.8, 0.15], estimators="auto")["auto"])
    assert coverage(found, 0.59) == coverage(found, 0.74) == 1
    assert all("never_logged" in codes_of(each) for each in found)


def test_cut_weight_may_earn_anything():
    inputs, value = catalogue(0, direct=3.0)
    result = mb.evaluate(**inputs, estimators=["switch-dr:5", "dm"])
    assert covers(result["switch-dr:5"], value)
    assert not covers(result["dm"], value)


def test_huge_and_tiny_rewards_neither_overflow_nor_vanish():
    inputs, names = catalogue(0, 300)[0], ["mdr", "ips", "auto"]
    plain = mb.evaluate(**inputs, estimators=names)
    for factor in (1e200, 1e-200):
        scaled = changed(inputs, reward=inputs["log"].reward * factor)
        result = mb.evaluate(**scaled, estimators=names)
        for name in names:
            assert np.divide(result[name].interval, factor) == pytest.approx(plain[name].interval)
        assert result.verdict.outcome == plain.verdict.outcome


def test_a_small_spread_is_kept_beside_a_large_mean():
    reward = np.random.default_rng(0).integers(10, size=1000) / 8
    assert mean_of(1e9 + reward).stderr == pytest.approx(stats.sem(reward), rel=1e-9)
    assert mean_of(np.full(1000, 0.1)).stderr == 0


def test_one_row_has_a_value_but_no_interval():
    result = mb.evaluate(mb.Log([0], [2.0], propensity=[0.5]), target=[1.0], estimators="ips")
    assert (result["ips"].value, result["ips"].interval) == (4, (-np.inf, np.inf))
    assert result.verdict.outcome == "unclear"


def test_a_paired_difference_cancels_shared_noise():
    inputs = catalogue(0)[0]
    near = 0.9 * inputs["target"] + 0.1 / 60
    a, b = mb.evaluate(**inputs)["mips"], mb.evaluate(**inputs | {"target": near})["mips"]
    difference = a - b
    assert difference.value == pytest.approx(a.value - b.value)
    assert difference.scores == pytest.approx(a.scores - b.scores)
    assert difference.stderr == pytest.approx(stats.sem(a.scores - b.scores))
    assert np.ptp(difference.interval) < np.ptp(a.interval) / 5
    assert (b - a).interval == pytest.approx(-np.flip(difference.interval), rel=0.01)
    assert (a - a).interval == (0, 0)
    with pytest.raises(ValueError, match="same log"):
        a - mb.evaluate(**catalogue(1)[0])["mips"]
    with pytest.raises(ValueError, match="differ in level"):
        a - mb.evaluate(**inputs, level=0.9)["mips"]


def test_a_difference_of_gains_is_the_difference():
    inputs = catalogue(0)[0]
    a, b = mb.evaluate(**inputs), mb.evaluate(**inputs | {"target": np.eye(60)[5]})
    twice = (a["dr"] - a.logged) - (b["dr"] - b.logged)
    assert twice.interval == pytest.approx((a["dr"] - b["dr"]).interval)


def test_results_print_escape_and_pickle():
    def own(t):
        return t.reward

    own.__name__ = "<b>"
    result = mb.evaluate(**catalogue(0)[0], estimators=["mdr", "auto", own])
    assert repr(result).startswith(result.verdict.text)
    assert f"{result['mdr'].value:.5g}" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "effective rows" in str(result.diagnostics)
    assert json.loads(json.dumps(result.diagnostics.to_dict(), allow_nan=False))["n_rows"] == 4_000
    copy = pickle.loads(pickle.dumps(result))
    assert (copy["auto"] - copy.logged).interval == (result["auto"] - result.logged).interval
    assert codes_of(copy["<b>"]) == {"own_estimator"}
