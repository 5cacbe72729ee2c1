"""Each warning fires where it should, and stays silent where it should not."""

import numpy as np
import pytest

import mdr_bench as mb
from mdr_bench.estimation.diagnostics.measurements import tail_index
from tests.estimation.support import catalogue, changed, covers


def said(estimate):
    return " ".join(estimate.warnings)


def test_a_healthy_log_warns_about_dm_alone():
    result = mb.evaluate(**catalogue(0)[0])
    assert [name for name, each in result.items() if each.warnings] == ["dm"]


def test_in_the_papers_world_ips_is_warned_and_mdr_is_mostly_not():
    world = mb.Simulator()
    results = [mb.evaluate(**vars(world.sample(10_000, seed))) for seed in range(30)]
    assert all(r["ips"].warnings and r["dr"].warnings for r in results)
    quiet = [r["mdr"] for r in results if not r["mdr"].warnings]
    assert len(quiet) >= 24
    assert np.mean([covers(mdr, world.value()) for mdr in quiet]) >= 0.85


def test_weight_summaries():
    result = mb.evaluate(**catalogue(0)[0])
    w, summary = result.weights["action"], result.diagnostics.action_weights
    assert summary.effective_sample_size == pytest.approx(w.sum() ** 2 / (w @ w))
    assert (summary.largest, summary.mean) == pytest.approx((60 * 6 / 21, w.mean()))


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_index_of_pareto_weights(shape):
    weights = np.random.default_rng(0).random(200_000) ** -shape
    assert tail_index(weights) == pytest.approx(shape, abs=0.1)


def test_unsupported_mass():
    rng = np.random.default_rng(0)
    result = mb.evaluate(
        mb.Log(rng.integers(2, size=500), rng.normal(size=500)),
        target=[0.2, 0.3, 0.4, 0.1],
        behavior=[0.5, 0.5, 0, 0],
        embedding=mb.Embedding.from_codes([0, 1, 1, 2]),
    )
    assert result.diagnostics.unsupported_action_mass == pytest.approx(0.5, abs=0.015)
    assert result.diagnostics.unsupported_embedding_mass == pytest.approx(0.1, abs=0.015)
    assert "on actions that the behavior policy never gives" in said(result["ips"])
    assert "rests on the model alone" in said(result["mdr"])


def test_wrong_propensities_show_in_the_mean_weight():
    inputs = changed(catalogue(0)[0], propensity=np.full(4_000, 1 / 120)) | {"behavior": None}
    assert "may be wrong" in said(mb.evaluate(**inputs, estimators=["ips"])["ips"])


def test_a_direct_effect_is_found_and_features_that_explain_it_clear_the_residuals():
    inputs = catalogue(0, direct=1.0)[0]
    blind = mb.evaluate(**inputs)
    assert "direct effect" in said(blind["mips"])
    assert "neither the embedding nor the model" in said(blind["mdr"])
    assert not blind["dr"].warnings
    seeing = mb.evaluate(**inputs, action_features=np.arange(60) < 6)
    assert (
        seeing.diagnostics.direct_effect_p
        < 1e-6
        < 0.01
        < seeing.diagnostics.residual_direct_effect_p
    )
    assert "The model seems to capture it" in said(seeing["mdr"])


@pytest.mark.parametrize("settings", [{"hidden_dims": 2}, {"direct_effect": 0.6}])
def test_a_direct_effect_is_found_among_many_actions(settings):
    sample = mb.Simulator(**settings).sample(10_000)
    assert mb.evaluate(**vars(sample)).diagnostics.direct_effect_p < 0.001


def test_a_wrong_model_is_not_mistaken_for_a_direct_effect():
    world = mb.Simulator(n_actions=100, nonlinearity=1.0, deficient_actions=20)
    p = [mb.evaluate(**vars(world.sample(3_000, k))).diagnostics.direct_effect_p for k in range(40)]
    assert np.sum(np.less(p, 0.01)) <= 2


def test_cut_weights_are_reported():
    result = mb.evaluate(**catalogue(0)[0], estimators=["switch-dr:5", "switch-dr:100"])
    assert "was cut" in said(result["switch-dr:5"])
    assert not result["switch-dr:100"].warnings


@pytest.mark.parametrize("n_actions", [5, 32, 45])
@pytest.mark.parametrize("missing", [None, 0, -1])
def test_a_dense_behavior_policy_with_a_zero_anywhere_is_not_taken_for_full_support(
    n_actions, missing
):
    behavior, target = np.ones((200, n_actions)), np.zeros((200, n_actions))
    target[:, missing or 0] = 1
    if missing is not None:
        behavior[100:, missing] = 0
    behavior /= behavior.sum(axis=1, keepdims=True)
    result = mb.evaluate(mb.Log(np.full(200, 2), np.arange(200)), target=target, behavior=behavior)
    assert result.diagnostics.unsupported_action_mass == (0 if missing is None else 0.5)


def test_ips_is_warned_when_chance_could_explain_a_large_share_of_missing_weight():
    # The mean weight is 0.85, only 1.3 standard errors from 1, and the rewards average zero.
    propensity = np.repeat([0.5 / 17, 1.0], [50, 950])
    log = mb.Log(np.repeat([0, 1], [50, 950]), np.resize([-1, 1], 1000), propensity=propensity)
    target = np.repeat([[0.5, 0.5], [1, 0]], [50, 950], axis=0)
    (warning,) = mb.evaluate(log, target=target, estimators=["ips"])["ips"].warnings
    assert "average 0.85, not 1" in warning
