"""The estimators that shrink, normalise or regroup the weights of the paper's five."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import mdr_bench as mb
from tests.theory.helpers import (
    arguments,
    by_action,
    cases,
    draw_rows,
    exactly,
    generic_case,
    ratio,
)

SEEDS = st.integers(0, 2**32)
SHRUNK = {
    "switch-dr": lambda w, limit: w * (w <= limit),
    "dros": lambda w, limit: w * limit / (w**2 + limit),
}
#: Each with the kind of its weight, and the prediction that it subtracts.
NORMALISED = {
    "snips": ("action", None),
    "sndr": ("action", "at_action"),
    "snmips": ("marginal", None),
    "snmdr": ("marginal", "at_embedding"),
}


def sampled(case, seed, n_rows=30):
    return arguments(*case, *draw_rows(case[0], n_rows, np.random.default_rng(seed)))


@given(cases(), SEEDS)
def test_a_threshold_runs_from_dm_to_dr(case, seed):
    limits = {
        "dm": ["switch-dr:0", "dros:0", "dros:1e-30"],
        "dr": ["switch-dr:inf", "switch-dr:1000", "dros:inf", "dros:1e30"],
    }
    result = mb.evaluate(**sampled(case, seed), estimators=[*limits, *limits["dm"], *limits["dr"]])
    for limit, names in limits.items():
        for name in names:
            assert result[name].scores == exactly(result[limit].scores), name


@given(cases(), st.sampled_from(list(SHRUNK)), st.floats(0.01, 20))
def test_the_bias_of_shrinking_is_the_model_error_on_the_weight_that_was_cut(case, name, limit):
    problem, q_hat = case
    kept = problem.behavior * SHRUNK[name](ratio(problem.target, problem.behavior), limit)
    missed = (problem.target - kept) * by_action(problem, problem.q - q_hat)
    assert problem.bias(f"{name}:{limit}", q_hat) == exactly(-problem.context @ missed.sum(axis=1))


def test_switch_dr_keeps_a_weight_that_equals_its_threshold():
    problem = mb.exact.Problem([1], [0.5, 0.5], [1, 0], [[1], [1]], q=1)
    assert problem.bias("switch-dr:2", 0) == 0
    assert problem.bias("switch-dr:1.999", 0) == -1


def normalised(inputs, result, name, share):
    """A self-normalised estimate in which row i counts for `share[i]`."""
    (kind, term), model = NORMALISED[name], inputs["model"]
    baseline, prediction = (model.baseline, getattr(model, term)) if term else (0, 0)
    weight = share * result.weights[kind]
    correction = np.sum(weight * (inputs["log"].reward - prediction)) / weight.sum()
    return np.sum(share * baseline) / share.sum() + correction


@given(cases(), SEEDS)
def test_self_normalised_errors_are_those_of_the_delta_method(case, seed):
    inputs, n_rows, step = sampled(case, seed, 12), 12, 1e-30
    result = mb.evaluate(**inputs, estimators=list(NORMALISED))
    assume(result.weights["action"].any())
    for name, estimate in result.items():
        assert estimate.value == exactly(normalised(inputs, result, name, np.ones(n_rows)))
        # An imaginary step differentiates without cancellation.
        nudged = [normalised(inputs, result, name, 1 + step * 1j * row) for row in np.eye(n_rows)]
        influence = n_rows * np.imag(nudged) / step
        assert estimate.scores - estimate.value == exactly(influence)
        assert estimate.stderr == exactly(influence.std(ddof=1) / np.sqrt(n_rows))


def test_self_normalised_errors_match_the_spread_over_logs():
    case, n_logs = generic_case(0), 300
    results = [
        mb.evaluate(**sampled(case, seed, 99), estimators=list(NORMALISED))
        for seed in range(n_logs)
    ]
    for name in NORMALISED:
        spread = np.std([result[name].value for result in results], ddof=1)
        reported = np.sqrt(np.mean([result[name].stderr ** 2 for result in results]))
        assert reported == pytest.approx(spread, rel=4 / np.sqrt(2 * n_logs)), name


@given(cases(), SEEDS, st.floats(-100, 100))
def test_self_normalised_estimates_shift_with_the_reward(case, seed, shift):
    inputs = sampled(case, seed)
    log = inputs.pop("log")
    before = mb.evaluate(log, **inputs, estimators=list(NORMALISED))
    assume(before.weights["action"].any())
    after = mb.evaluate(mb.Log(log.action, log.reward + shift), **inputs, estimators=list(before))
    for name in NORMALISED:
        assert after[name].value == exactly(before[name].value + shift)
        assert after[name].stderr == exactly(before[name].stderr)
    for name in ("snips", "snmips"):
        assert log.reward.min() - 1e-12 <= before[name].value <= log.reward.max() + 1e-12


def test_self_normalised_estimates_ignore_the_scale_of_the_propensities():
    inputs = sampled(generic_case(1), 0)
    log, behavior = inputs.pop("log"), inputs.pop("behavior")
    propensity, estimators = behavior[np.arange(len(log)), log.action], ["ips", "snips", "sndr"]
    whole, tenth = (
        mb.evaluate(mb.Log(log.action, log.reward, propensity=p), **inputs, estimators=estimators)
        for p in (propensity, propensity / 10)
    )
    assert tenth["ips"].value == exactly(10 * whole["ips"].value)
    assert tenth["snips"].value == exactly(whole["snips"].value)
    assert tenth["sndr"].value == exactly(whole["sndr"].value)


@pytest.mark.parametrize("seed", range(3))
def test_offcem_needs_only_the_differences_inside_each_cluster(seed):
    rng, clusters = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1, 2])
    behavior, target = rng.dirichlet(np.ones(6), 2)
    q = rng.normal(size=6)

    def bias(q_hat):
        result = mb.evaluate(
            mb.Log(action=range(6), reward=q),
            target=target,
            behavior=behavior,
            embedding=mb.Embedding.from_codes(clusters),
            model=mb.Predictions(np.full(6, target @ q_hat), q_hat),
            estimators="offcem",
        )
        return behavior @ result["offcem"].scores - target @ q

    assert bias(q + rng.normal(0, 10, 3)[clusters]) == exactly(0)
    # An error of 1 at one action counts by how far its share of the cluster differs.
    expected = target[0] - behavior[0] * target[:3].sum() / behavior[:3].sum()
    assert bias(q + np.eye(6)[0]) == exactly(expected)


def test_with_one_dimension_slope_has_nothing_to_choose():
    s = mb.Simulator(n_actions=30, embedding_dims=1, categories=4).sample(500)
    result = mb.evaluate(**vars(s), estimators=["mips", "mips-slope", "mdr", "mdr-slope"])
    assert result["mips-slope"].scores == exactly(result["mips"].scores)
    assert result["mdr-slope"].scores == exactly(result["mdr"].scores)
