import numpy as np
import pytest

import mdr_bench as mb
from tests import twins
from tests.estimation.support import changed, codes_of, covers


def contextual_log(n_rows=6_000):
    """Return a log whose behavior depends on the context, in a way that the model can learn."""
    rng, codes = np.random.default_rng(0), np.arange(12) % 4
    context = rng.normal(size=(n_rows, 2))
    behavior = mb.Softmax(context, rng.normal(size=(4, 2))[codes])
    log = mb.Log(behavior.sample(n_rows), rng.normal(size=n_rows), context)
    return log, behavior, codes


@pytest.mark.parametrize("kind", ["codes", "repeated codes", "likelihood"])
def test_estimated_weights_follow_the_exact_ones(kind):
    log, behavior, codes = contextual_log()
    embedding = {
        "codes": mb.Embedding.from_codes(codes),
        # Treating these as independent would square the marginal.
        "repeated codes": mb.Embedding.from_codes(np.column_stack([codes, codes])),
        "likelihood": mb.Embedding.from_likelihood(
            twins.code_likelihood(codes[:, None], log.action)
        ),
    }[kind]
    inputs = {"log": log, "target": mb.Uniform(12), "embedding": embedding}
    error = np.log(mb.marginal_weights(**inputs) / mb.marginal_weights(**inputs, behavior=behavior))
    assert np.sqrt(np.mean(error**2)) < 0.15


@pytest.mark.parametrize(
    "dropped", [{}, {"propensity": None}, {"propensity": None, "context": None}]
)
def test_the_output_says_that_weights_were_estimated(dropped):
    inputs = vars(mb.Simulator(n_actions=50).sample(2_000))
    result = mb.evaluate(**changed(inputs, **dropped) | {"behavior": None})
    assert list(result) == (
        ["dm", "mips", "mdr"] if dropped else ["dm", "ips", "dr", "mips", "mdr"]
    )
    assert result.diagnostics.weights_estimated
    assert "estimated from the log" in " ".join(result["mdr"].warnings)
    assert not mb.evaluate(**inputs).diagnostics.weights_estimated


def test_an_embedding_seen_once_gets_a_bounded_weight():
    log = mb.Log(np.r_[np.zeros(399, int), 1], np.ones(400))
    weights = mb.marginal_weights(log, target=[0, 1], embedding=mb.Embedding.from_codes([0, 1]))
    assert weights[-1] == pytest.approx(200)


@pytest.mark.parametrize("bend", [lambda x: x, lambda x: np.abs(x) * 2 - 1.6])
def test_with_few_actions_and_no_propensities_the_logger_is_estimated(bend):
    """The logger gives action 0 to the users who would earn most anyway; it is the worst."""
    rng, n_rows = np.random.default_rng(0), 20_000
    x = rng.normal(size=(n_rows, 1))
    behavior = mb.Softmax(bend(x), [[1.0], [0.0], [-0.3], [-0.6]])
    action = behavior.sample(n_rows)
    log = mb.Log(action, rng.normal(bend(x)[:, 0] - 0.2 * (action == 0)), x)
    result = mb.evaluate(log, target=np.eye(4)[0], estimators="auto,ips,dr")
    gain = -0.2 * np.mean(action != 0)
    for each in result.values():
        assert covers(each - result.logged, gain)
        assert "estimated_propensities" in codes_of(each)
    assert result["auto"].value - result.logged.value == pytest.approx(gain, abs=0.06)
    assert result.verdict.outcome == "lower"
    assert "all that the logger looked at" in result.verdict.assumes
