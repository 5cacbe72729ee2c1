"""The logged rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats, Ints


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Log:
    """Independent rows logged by the behavior policy.

    Parameters
    ----------
    action
        (n,) the action taken, numbered from 0.
    reward
        (n,) what it earned.
    context
        (n, d) numeric features known before the action was taken.
    embedding
        (n, d_e) the categories observed. Only `Embedding.from_probabilities` needs them.
    propensity
        (n,) the probability π_b(a|x) with which the action was taken.

    Examples
    --------
    >>> Log(action=[0, 2, 1], reward=[1.0, 0.0, 0.5], propensity=[0.5, 0.25, 0.25])
    Log(3 rows: action, reward, propensity)
    """

    action: Ints
    reward: Floats
    context: Floats | None
    embedding: Floats | Ints | None
    propensity: Floats | None

    def __init__(
        self,
        action: ArrayLike,
        reward: ArrayLike,
        context: ArrayLike | None = None,
        embedding: ArrayLike | None = None,
        propensity: ArrayLike | None = None,
    ) -> None:
        actions = checks.indices("action", checks.numbers("action", action, "(n,)", 1))
        if not len(actions):
            raise ValueError("action is empty: a log needs at least one row")
        columns = {
            "action": actions,
            "reward": checks.vector("reward", reward),
            "context": None if context is None else checks.matrix("context", context, "(n, d)"),
            "embedding": None if embedding is None else _observed(embedding),
            "propensity": None if propensity is None else _propensities(propensity),
        }
        for name, column in columns.items():
            if column is not None:
                checks.same_length(name, len(column), len(actions), "action")
            object.__setattr__(self, name, column if column is not None and column.size else None)

    def __len__(self) -> int:
        return len(self.action)

    def __repr__(self) -> str:
        present = ", ".join(name for name, column in vars(self).items() if column is not None)
        return f"Log({len(self)} rows: {present})"


def _observed(embedding: ArrayLike) -> Floats | Ints:
    # Beside `Embedding.from_likelihood` these may be any numbers, so codes are checked on use.
    array = checks.numbers("embedding", embedding, "(n, d_e)", 1, 2)
    array = array[:, None] if array.ndim == 1 else array
    return (checks.finite if array.dtype.kind == "f" else checks.indices)("embedding", array)


def _propensities(propensity: ArrayLike) -> Floats:
    array = checks.vector("propensity", propensity)
    outside = (array <= 0) | (array > 1 + 4 * np.finfo(np.float32).eps)
    checks.reject("propensity", array, outside, "but must be above 0 and at most 1")
    return array
