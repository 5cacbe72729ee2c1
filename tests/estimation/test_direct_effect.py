import numpy as np
import pytest

import mdr_bench as mb
from tests.estimation.support import catalogue, changed, codes_of, covers


def p_value(inputs):
    return mb.evaluate(**inputs, estimators="mips").diagnostics.direct_effect_p


def knowing(inputs, known):
    inputs = inputs if known == "behavior" else inputs | {"behavior": None}
    return changed(inputs, propensity=None) if known == "nothing" else inputs


@pytest.mark.parametrize("settings", [{"hidden_dims": 2}, {"direct_effect": 0.6}])
def test_a_direct_effect_is_found_among_many_actions(settings):
    assert p_value(vars(mb.Simulator(**settings).sample(10_000))) < 0.001


@pytest.mark.parametrize("known", ["behavior", "propensities", "nothing"])
def test_it_is_found_whatever_is_known_of_the_logger(known):
    inputs = changed(catalogue(0, direct=1.0)[0], context=None, propensity=np.full(4_000, 1 / 60))
    assert p_value(knowing(inputs, known)) < 1e-6


@pytest.mark.parametrize("known", ["behavior", "propensities", "nothing"])
def test_a_wrong_model_is_not_mistaken_for_a_direct_effect(known):
    world = mb.Simulator(n_actions=100, nonlinearity=1.0, deficient_actions=20)
    found = [p_value(knowing(vars(world.sample(3_000, k)), known)) for k in range(20)]
    assert np.sum(np.less(found, 0.01)) <= 1


def test_an_item_that_happened_to_get_no_click_is_no_direct_effect():
    rng, found = np.random.default_rng(0), []
    for seed in range(30):
        inputs = catalogue(seed, 5_000, 600)[0]
        found.append(p_value(changed(inputs, reward=rng.random(5_000) < 0.01)))
    assert np.sum(np.less(found, 0.01)) <= 1


def test_a_small_effect_in_a_long_log_is_found_and_auto_covers():
    inputs, value = catalogue(0, 500_000, direct=0.03)
    result = mb.evaluate(**inputs, estimators="mdr,auto")
    assert "residual_direct_effect" in codes_of(result["mdr"])
    assert covers(result["auto"], value)
    assert not covers(result["mdr"], value)


def test_auto_is_as_narrow_as_mdr_only_where_an_effect_would_have_shown():
    """Here the target's items are hardly ever logged, and nothing else points to them."""
    blind = mb.evaluate(**catalogue(0, n_actions=6_000)[0], estimators="auto,mdr")
    assert np.ptp(blind["auto"].interval) > 10 * np.ptp(blind["mdr"].interval)
    assert "a direct effect could hide" in blind["auto"].choice
    seeing = mb.evaluate(**vars(mb.Simulator().sample(10_000)), estimators="auto,mdr")
    assert np.ptp(seeing["auto"].interval) < 1.6 * np.ptp(seeing["mdr"].interval)
    assert "had the power" in seeing["auto"].choice
