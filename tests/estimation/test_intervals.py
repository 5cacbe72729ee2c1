import json

import numpy as np
import pytest
from scipy import stats

import mdr_bench as mb
from tests.estimation.support import catalogue, changed, covers


def clicks(seed, rate, n_rows=10_000):
    rng = np.random.default_rng(seed)
    log = mb.Log(rng.integers(10, size=n_rows), rng.random(n_rows) < rate)
    target = np.r_[0.55, np.full(9, 0.05)]
    return mb.evaluate(log, target=target, behavior=mb.Uniform(10), estimators=["ips"])["ips"]


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_symmetric_scores_get_students_interval(level):
    reward = np.array([-3.0, -1, 0, 1, 3]) + 10
    log = mb.Log([0] * 5, reward, propensity=[1] * 5)
    ips = mb.evaluate(log, target=[1.0], estimators=["ips"], level=level)["ips"]
    assert ips.stderr == pytest.approx(stats.sem(reward))
    assert ips.interval == pytest.approx(stats.t.interval(level, 4, 10, stats.sem(reward)))


def test_sparse_clicks_are_covered_and_the_interval_is_a_rate():
    estimates = [clicks(seed, 0.002) for seed in range(300)]
    assert np.mean([covers(each, 0.002) for each in estimates]) >= 0.95
    assert min(each.interval[0] for each in estimates) >= 0
    assert np.median([each.interval[1] for each in estimates]) < 0.005


def test_a_log_without_clicks_leaves_room_and_says_so():
    ips = clicks(0, 0.0)
    assert ips.interval[0] == 0 < 3 / 10_000 < ips.interval[1] < 0.002
    assert "All but 0 of the rewards" in ips.warnings[0]


def test_huge_and_tiny_rewards_neither_overflow_nor_vanish():
    inputs = catalogue(0, 300)[0]
    plain = mb.evaluate(**inputs)["mdr"]
    for factor in (1e200, 1e-200):
        scaled = mb.evaluate(**changed(inputs, reward=inputs["log"].reward * factor))["mdr"]
        assert np.divide(scaled.interval, factor) == pytest.approx(plain.interval)


def test_one_row_has_a_value_but_no_interval():
    ips = mb.evaluate(mb.Log([0], [2.0], propensity=[0.5]), target=[1.0], estimators="ips")["ips"]
    assert (ips.value, ips.interval) == (4, (-np.inf, np.inf))
    assert ips.warnings


def test_a_paired_difference_cancels_shared_noise():
    inputs = catalogue(0)[0]
    near = 0.9 * inputs["target"] + 0.1 / 60
    a, b = mb.evaluate(**inputs)["mips"], mb.evaluate(**inputs | {"target": near})["mips"]
    difference = a - b
    assert difference.value == pytest.approx(a.value - b.value)
    assert difference.stderr == pytest.approx(stats.sem(a.scores - b.scores))
    assert difference.stderr < a.stderr / 5
    with pytest.raises(ValueError, match="same log"):
        a - mb.evaluate(**catalogue(1)[0])["mips"]


def test_an_undefined_estimate_is_nan_and_says_why():
    log = mb.Log([0, 0], [1.0, 2.0], propensity=[0.5, 0.5])
    snips = mb.evaluate(log, target=[0, 1], estimators=["snips"])["snips"]
    assert np.isnan(snips.value)
    assert "every weight is zero" in snips.warnings[0]


def test_results_print_and_escape():
    def own(t):
        return t.reward

    own.__name__ = "<b>"
    result = mb.evaluate(**catalogue(0)[0], estimators=["mdr", own])
    assert f"{result['mdr'].value:.5g}" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "effective rows" in str(result.diagnostics)
    assert json.loads(json.dumps(result.diagnostics.to_dict(), allow_nan=False))["n_rows"] == 4_000
