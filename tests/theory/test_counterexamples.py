"""Each condition is needed. Every expected number is worked out in the comment beside it."""

from itertools import product

import numpy as np
import pytest

import mdr_bench as mb
from mdr_bench.exact import Assumptions, Problem
from tests.theory.helpers import exactly


def one_embedding(behavior, target, q):
    """One context in which all the actions share an embedding, so that w(x,e) = 1."""
    return Problem([1], [behavior], [target], np.ones((len(q), 1)), q)


def test_mdr_is_biased_without_a_direct_effect_if_the_model_has_one():
    problem, q_hat = one_embedding([0.5, 0.5], [1, 0], q=[1, 1]), [2, 0]
    assert problem.assumptions(q_hat) == Assumptions(True, True, True, False, False, False)
    # The baseline is 2 and the residuals, -1 and 1, cancel; V = 1.
    assert problem.bias("mdr", q_hat) == exactly(1)
    # ½ · ½ · (-1 - 1) · (0 - 2)
    assert problem.paper_bias(q_hat) == exactly(1)
    assert problem.bias("mips") == exactly(0)


def test_the_bias_formula_needs_common_support():
    problem = one_embedding([0.5, 0.5, 0], [0.5, 0.25, 0.25], q=[4, 0, 8])
    assert problem.assumptions() == Assumptions(False, True, False)
    # V = 2 + 0 + 2, and the mean logged reward is 2.
    assert problem.bias("mips") == problem.bias("mdr", 0) == exactly(-2)
    # ½ · ½ · (4 - 0) · (½ - 1)
    assert problem.paper_bias() == exactly(-0.5)


def test_the_variance_formula_needs_a_model_that_ignores_the_action():
    problem = Problem([0.5, 0.5], [0.5, 0.5], [1, 0], [[1], [1]], q=1)
    q_hat = np.array([[2, 0], [1, 1]])[:, :, None]
    assert problem.assumptions(q_hat) == Assumptions(True, True, True, False, False, False)
    # MIPS always scores 1. MDR scores 1 or 3 in the first context, and 1 in the second.
    assert problem.bias("mdr", q_hat) == exactly(0.5)
    assert problem.variance("mips") - problem.variance("mdr", q_hat) == exactly(-0.75)
    # The formula sees the variance inside each context, 1 and 0, but none between them.
    assert problem.paper_variance_reduction(q_hat) == exactly(-0.5)


def test_mse_is_the_squared_bias_plus_the_variance():
    problem = one_embedding([0.5, 0.5], [1, 0], q=[4, 0])
    estimates = [
        mb.evaluate(
            mb.Log(action=actions, reward=[(4, 0)[a] for a in actions]),
            target=[1, 0],
            behavior=mb.Uniform(2),
            embedding=mb.Embedding.from_codes([0, 0]),
            estimators="mips",
        )["mips"].value
        for actions in product((0, 1), repeat=2)
    ]
    # The four logs of two rows are equally likely, and their errors are 0, 2, 2 and 4.
    assert estimates == [4, 2, 2, 0]
    assert problem.mse("mips", n=2) == exactly((0 + 4 + 4 + 16) / 4)
    # Without the square, -2 + 4 / 2 would say that there is no error at all.
    assert (problem.bias("mips"), problem.variance("mips")) == exactly((-2, 4))


CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
DIAGONAL, DIAGONAL_REWARD = np.array([0.5, 0, 0, 0.5]), [1, 0, 0, 1]


def test_the_product_of_marginals_is_biased():
    def product_of_marginals(t):
        matches = t.log.embedding[:, :, None] == CORNERS.T
        return np.prod(matches @ DIAGONAL / matches.mean(axis=2), axis=1) * t.reward

    embedding = np.eye(4).reshape(1, 4, 2, 2)
    problem = Problem([1], [0.25] * 4, DIAGONAL, embedding, np.reshape(DIAGONAL_REWARD, (1, 4, 1)))
    assert problem.assumptions() == Assumptions(True, True, True)
    assert problem.value() == 1
    assert problem.bias("mips") == exactly(0)
    # Each dimension alone is 0 or 1 with probability ½ under both policies, so every weight is 1.
    assert problem.bias(product_of_marginals) == exactly(-0.5)


@pytest.mark.parametrize(
    "embedding",
    [mb.Embedding.from_codes(CORNERS), mb.Embedding.from_probabilities(np.eye(2)[CORNERS])],
    ids=["codes", "probabilities"],
)
def test_weights_use_the_joint_marginal(embedding):
    log = mb.Log(action=range(4), reward=DIAGONAL_REWARD, embedding=CORNERS)
    weights = mb.marginal_weights(log, target=DIAGONAL, behavior=mb.Uniform(4), embedding=embedding)
    assert weights.tolist() == [2, 0, 0, 2]


def test_without_any_support_only_the_model_is_left():
    problem = Problem([1], [1, 0], [0.25, 0.75], np.eye(2), q=[[[4], [8]]])
    q_hat = [[[0], [6]]]
    assert problem.assumptions() == Assumptions(False, False, True)
    # V = 1 + 6, of which the log shows the 1. The baseline adds ¾ · 6 for the rest.
    assert problem.value() == 7
    assert problem.bias("ips") == problem.bias("mips") == exactly(-6)
    assert problem.bias("dm", q_hat) == exactly(-2.5)
    assert problem.bias("dr", q_hat) == problem.bias("mdr", q_hat) == exactly(-1.5)
    assert problem.bias("mdr", problem.q) == exactly(0)


def test_without_common_support_the_marginal_weight_can_be_the_larger():
    problem = one_embedding([1, 0], [0.25, 0.75], q=[1, 1])
    # With a reward of 1 a score is its weight: w(x,a) = ¼ and w(x,e) = 1.
    assert (problem.bias("ips"), problem.bias("mips")) == exactly((-0.75, 0))


def test_a_poor_model_raises_the_variance():
    problem = Problem([1], [0.5, 0.5], [0.5, 0.5], np.eye(2), q=[[[1, -1]]])
    # The weights are 1, so MIPS scores ±1. At q̂ = -2q MDR scores ±3, and at q̂ = q always 0.
    assert problem.variance("mips") == exactly(1)
    assert problem.variance("mdr", -2 * problem.q) == exactly(9)
    assert problem.paper_variance_reduction(-2 * problem.q) == exactly(-8)
    assert problem.paper_variance_reduction(problem.q) == exactly(1)


def test_the_baseline_and_the_residual_must_come_from_one_model():
    def two_models(t):
        return t.baseline + t.marginal_weight * (t.reward - t.at_embedding / 2)

    # The baseline is 3, and the residuals take away only half of it.
    assert one_embedding([0.5, 0.5], [1, 0], q=[1, 1]).bias(two_models, 3) == exactly(1.5)
