"""What a model may know about a row, and what every fitted model can do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import Categorical, Fixed
from mdr_bench.data.lazy import lazy
from mdr_bench.data.log import Log
from mdr_bench.data.policy import Policy
from mdr_bench.estimation.inputs import Inputs

#: Averages q̂(x,a) over a policy, given rows of the log and the same rows' numbers in the policy.
Average = Callable[[Ints, Ints, np.random.Generator], Floats]
#: The most cells that a training matrix may have; a longer log trains on a random part of a fold.
TRAINING_CELLS = 1 << 24


@dataclass(frozen=True, eq=False)
class Items:
    """The log's context, and the categories and features of the actions."""

    log: Log
    #: Each with the categories of the logged rows, (n, its dimensions).
    embeddings: tuple[tuple[Categorical, Ints], ...]
    features: Floats | None

    @lazy
    def dimensions(self) -> list[tuple[Categorical, int, Ints]]:
        """Every dimension, as its embedding, its number there, and its logged categories."""
        return [(e, k, codes[:, k]) for e, codes in self.embeddings for k in range(codes.shape[1])]

    def context(self, rows: Ints) -> Floats:
        """Return the context of some rows; it has no columns if the log has none."""
        return np.empty((len(rows), 0)) if self.log.context is None else self.log.context[rows]

    def features_of(self, actions: Ints) -> Floats:
        """Return the features of some actions; they have no columns if there are none."""
        return np.empty((len(actions), 0)) if self.features is None else self.features[actions]


def describe(inputs: Inputs, *, features: bool = True) -> Items:
    """Gather a model's inputs. With nothing else to go by, an action is its own category."""
    log, embeddings = inputs.log, []
    if isinstance(inputs.embedding, Categorical):
        embeddings.append((inputs.embedding, inputs.embedding.observed(log)))
    table = inputs.action_features if features else None
    if features and not embeddings and table is None:
        embeddings.append(identities(inputs))
    return Items(log, tuple(embeddings), table)


def identities(inputs: Inputs) -> tuple[Categorical, Ints]:
    """Return the embedding that is the action itself, with its logged categories."""
    codes = np.arange(inputs.target.n_actions, dtype=np.int32)
    return Fixed(codes[:, None]), inputs.log.action[:, None]


class Fit(Protocol):
    """A fitted q̂. Rows are rows of the log."""

    def at_embedding(self, rows: Ints) -> Floats:
        """Return q̂(x,a,e) at the logged action and embedding."""

    def at_action(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """Return q̂(x,a) at the logged action, or an unbiased estimate of it."""

    def average(self, policy: Policy) -> Average:
        """Prepare Σ_a π(a|x) q̂(x,a), or an unbiased estimate of it."""


#: Fits the given rows of the log to one outcome each.
Learner = Callable[[Items, Ints, Floats, np.random.Generator], Fit]
