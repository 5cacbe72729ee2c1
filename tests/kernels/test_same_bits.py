"""Results are the same to the last bit whatever the number of threads."""

import numpy as np
import pytest

import mdr_bench as mb
from mdr_bench.kernels import sums
from mdr_bench.kernels.search import Index
from mdr_bench.kernels.sweep import row_blocks
from tests import twins
from tests.kernels.cases import POLICIES, assert_close, distributions, logged, threads

N_ROWS, N_ACTIONS = 601, 8197


def same_bits(compute):
    """Return the arrays that `compute` gives, having checked them at 1, 2 and 3 threads."""
    results = []
    for count in (1, 2, 3):
        with threads(count):
            results.append(compute())
    for other in results[1:]:
        for first, second in zip(results[0], other, strict=True):
            assert np.asarray(first).tobytes() == np.asarray(second).tobytes()
    return results[0]


@pytest.mark.parametrize("kind", POLICIES)
def test_policies(kind):
    with threads(2):
        assert len(row_blocks(N_ROWS, N_ACTIONS)) > 2, "the threads should have work to share"
    rng = np.random.default_rng(0)
    policy, dense = POLICIES[kind](rng, N_ROWS, N_ACTIONS)
    values, uniform = rng.random((N_ACTIONS, 3)), twins.uniform(1, N_ACTIONS)
    logs = [logged(dense, embedding) for embedding in ("code", "probabilities")]

    def compute():
        return [
            *(
                mb.marginal_weights(log, target=mb.Uniform(N_ACTIONS), behavior=policy, embedding=e)
                for log, e, _ in logs
            ),
            policy.expectation(values.__getitem__)(np.arange(N_ROWS)),
            policy.sample(N_ROWS),
        ]

    *weights, means, actions = same_bits(compute)
    for found, (_, _, likelihood) in zip(weights, logs, strict=True):
        assert_close(found, twins.marginal_weights(uniform, dense, likelihood))
    assert_close(means, twins.expectation(dense, values))
    assert twins.lookup(dense, actions).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_dense_policies_whose_rows_share_factors(dtype):
    rng = np.random.default_rng(0)
    target, behavior = (distributions(rng, N_ROWS, N_ACTIONS).astype(dtype) for _ in range(2))
    log, embedding, likelihood = logged(behavior, "ragged-probabilities")
    inputs = {"target": target, "behavior": behavior, "embedding": embedding}
    (weights,) = same_bits(lambda: [mb.marginal_weights(log, **inputs)])
    assert_close(weights, twins.marginal_weights(target, behavior, likelihood))
    for row, column in ((500, 40), (300, N_ACTIONS - 1), (299, 0)):
        behavior[row, column - 1] += 2 * behavior[row, column]
        behavior[row, column] *= -1
        with pytest.raises(ValueError, match=f"behavior.*row {row}, column {column} is -"):
            mb.marginal_weights(log, **inputs)


def test_sums_and_the_search():
    rng = np.random.default_rng(0)
    terms, queries = rng.lognormal(size=(4, 3 * sums.BLOCK + 5)), rng.normal(size=(9000, 3))
    index = Index(rng.normal(size=(100, 3)))
    same_bits(
        lambda: [*sums.products(terms, np.ones(4), np.ones(4), terms[0]), index.argmax(queries)]
    )


def test_a_whole_replication():
    def compute():
        s = mb.Simulator(n_actions=3000, deficient_actions=100, direct_effect=0.5).sample(1500)
        return [s.log.reward, *(each.scores for each in mb.evaluate(**vars(s)).values())]

    same_bits(compute)
