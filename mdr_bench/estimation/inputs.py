"""The arguments of an evaluation, checked against each other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import Embedding
from mdr_bench.data.lazy import lazy
from mdr_bench.data.log import Log
from mdr_bench.data.memory import require_memory
from mdr_bench.data.policy import Policy
from mdr_bench.data.tabular import as_policy

#: Every use of the seed has a stream of its own, so that no result depends on what else ran.
_STREAMS = ("folds", "fit", "draws", "support", "density", "screen", "rivals")
#: Roughly, what the weights, predictions and scores of an evaluation take.
_BYTES_PER_ROW = 160


@dataclass(frozen=True, eq=False)
class Inputs:
    """Inputs that agree on the number of rows and of actions."""

    log: Log
    target: Policy
    behavior: Policy | None
    embedding: Embedding | None
    action_features: Floats | None
    seed: int

    def rng(self, stream: str, *keys: int) -> np.random.Generator:
        """Return the random numbers for one purpose."""
        return np.random.default_rng([self.seed, _STREAMS.index(stream), *keys])

    @lazy
    def folds(self) -> list[tuple[Ints, Ints]]:
        """The (training, held-out) rows of two-fold cross-fitting."""
        if len(self.log) < 2:
            raise ValueError("log has 1 row, but cross-fitting a model needs at least 2")
        first = np.arange(len(self.log)) % 2 == 0
        self.rng("folds").shuffle(first)
        halves = np.flatnonzero(first), np.flatnonzero(~first)
        return [halves, halves[::-1]]


def bind(
    log: Log, target: Any, behavior: Any, embedding: Any, action_features: Any, seed: int
) -> Inputs:
    """Check everything that can be checked without a pass over the policies."""
    if not isinstance(log, Log):
        raise ValueError(f"log must be a Log, not a {type(log).__name__}")
    require_memory(_BYTES_PER_ROW * len(log), f"evaluating {len(log):,} rows")
    target = as_policy("target", target)
    behavior = None if behavior is None else as_policy("behavior", behavior)
    if embedding is not None and not isinstance(embedding, Embedding):
        raise ValueError(
            "embedding must come from Embedding.from_codes, from_probabilities, from_likelihood "
            f"or from_features, not be a {type(embedding).__name__}"
        )
    features = None
    if action_features is not None:
        features = checks.matrix("action_features", action_features, "(A, d)")
    sizes = {
        "behavior": None if behavior is None else behavior.n_actions,
        "embedding": None if embedding is None else embedding.n_actions,
        "action_features": None if features is None else len(features),
    }
    for name, size in sizes.items():
        if size not in (None, target.n_actions):
            raise ValueError(f"{name} has {size} actions, but target has {target.n_actions}")
    for name, policy in (("target", target), ("behavior", behavior)):
        if policy is not None:
            with checks.naming(name):
                policy.check_rows(len(log), "log")
    checks.in_range("log.action", log.action, target.n_actions, "target's actions")
    features = features if features is not None and features.size else None
    return Inputs(log, target, behavior, embedding, features, checks.whole("seed", seed, 0))


def subsample(rows: Ints, limit: int, rng: np.random.Generator) -> Ints:
    """Return all of `rows`, or `limit` of them at random, in order."""
    return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))
