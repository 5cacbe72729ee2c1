"""The results hold with a model that `evaluate` fits, because no row's model has seen that row.

So with the other rows fixed, one row's outcomes can be enumerated like those of a finite problem.
"""

from itertools import product

import numpy as np
import pytest
from sklearn.neighbors import KNeighborsRegressor

import mdr_bench as mb
from tests import twins
from tests.theory.helpers import exactly

N_ROWS, N_ACTIONS = 80, 4
CODES = np.array([[0, 0], [0, 0], [0, 1], [1, 1]])
MODELS = ["ridge", "forest", "boosting", KNeighborsRegressor(1)]


class Setting:
    """A log whose rewards depend on the context and on two binary embedding dimensions."""

    def __init__(self, kind, deterministic_target=False):
        rng, self.kind = np.random.default_rng(0), kind
        self.context = rng.normal(size=(N_ROWS, 2))
        self.behavior, self.target = rng.dirichlet([2] * N_ACTIONS, (2, N_ROWS))
        if deterministic_target:
            self.target = np.eye(N_ACTIONS)[self.target.argmax(axis=1)]
        self.p_e = np.eye(2)[CODES] if kind == "codes" else rng.dirichlet([1, 1], (N_ACTIONS, 2))
        self.action = twins.sample(self.behavior, rng.random((N_ROWS, 1)))[:, 0]
        self.codes = (rng.random((N_ROWS, 2)) < self.p_e[self.action, :, 1]).astype(int)
        self.reward = self.q(self.context, self.codes) + rng.normal(0, 0.1, N_ROWS)

    def q(self, context, codes):
        return 3 * codes[..., 0] * (1 + context[..., 0]) - 2 * codes[..., 1] + context[..., 1] ** 2

    def evaluate(self, model, estimators):
        embedding = {
            "codes": lambda: mb.Embedding.from_codes(CODES),
            "probabilities": lambda: mb.Embedding.from_probabilities(self.p_e),
            "likelihood": lambda: mb.Embedding.from_likelihood(
                twins.category_likelihood(self.p_e.swapaxes(0, 1), self.codes)
            ),
        }[self.kind]()
        return mb.evaluate(
            mb.Log(self.action, self.reward, self.context, self.codes),
            target=self.target,
            behavior=self.behavior,
            embedding=embedding,
            model=model,
            estimators=estimators,
        )

    def biases(self, row, model):
        """Each estimator's bias in one row's context, over all that could be logged there."""
        biases = dict.fromkeys(["dm", "dr", "mdr"], 0.0)
        for action, first, second in product(range(N_ACTIONS), (0, 1), (0, 1)):
            if not (p := self.p_e[action, 0, first] * self.p_e[action, 1, second]):
                continue
            self.action[row], self.codes[row] = action, (first, second)
            self.reward[row] = q = self.q(self.context[row], self.codes[row])
            for name, estimate in self.evaluate(model, list(biases)).items():
                logged = self.behavior[row, action] * estimate.scores[row]
                biases[name] += p * (logged - self.target[row, action] * q)
        return biases


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("kind", ["codes", "probabilities"])
def test_a_rows_reward_never_reaches_its_own_predictions(kind, model):
    def predictions(t):
        return t.baseline + 2 * t.at_action + 4 * t.at_embedding

    setting = Setting(kind)
    before = setting.evaluate(model, [predictions])["predictions"].scores
    setting.reward[7] += 100
    after = setting.evaluate(model, [predictions])["predictions"].scores
    assert after[7] == before[7]
    assert (after != before).any(), "other rows should have learned from it"


def test_a_rows_reward_reaches_neither_stage_of_its_offcem_model():
    setting = Setting("codes")
    before = setting.evaluate("ridge", ["offcem"])
    setting.reward[7] += 100
    change = setting.evaluate("ridge", ["offcem"])["offcem"].scores - before["offcem"].scores
    assert change[7] == exactly(100 * before.weights["marginal"][7])


@pytest.mark.parametrize("row", [0, 41])
@pytest.mark.parametrize("kind", ["codes", "probabilities", "likelihood"])
def test_dr_and_mdr_are_exactly_unbiased_with_ridge(kind, row):
    biases = Setting(kind).biases(row, "ridge")
    assert (biases["dr"], biases["mdr"]) == exactly((0, 0))
    assert abs(biases["dm"]) > 1e-3, "the model should be wrong"


@pytest.mark.parametrize("model", MODELS[1:], ids=str)
def test_dr_and_mdr_are_exactly_unbiased_with_a_black_box(model):
    # Its baseline is a mean over draws, which is exact when there is one action to draw.
    biases = Setting("codes", deterministic_target=True).biases(3, model)
    assert (biases["dr"], biases["mdr"]) == exactly((0, 0))
    assert abs(biases["dm"]) > 1e-3, "the model should be wrong"
