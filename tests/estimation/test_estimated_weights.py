import numpy as np
import pytest

import mdr_bench as mb
from tests import twins
from tests.estimation.support import changed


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
