"""What a model may know about an action."""

import numpy as np

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.embedding import Categorical, Fixed
from mdr_bench.data.log import Log
from mdr_bench.estimation.inputs import Inputs


class View:
    """Some dimensions of an embedding, by default all, and item features. It holds no rows."""

    def __init__(
        self,
        embedding: Categorical | None,
        dimensions: tuple[int, ...] | None = None,
        features: Floats | None = None,
    ) -> None:
        self.embedding, self.features = embedding, features
        sizes = () if embedding is None else embedding.sizes
        self.dimensions = tuple(range(len(sizes))) if dimensions is None else dimensions
        self.sizes = [sizes[k] for k in self.dimensions]
        self.n_features = 0 if features is None else features.shape[1]

    @staticmethod
    def of(inputs: Inputs) -> "View":
        """See all that the inputs give. With nothing to go by, an action is its own category."""
        embedding = inputs.embedding if isinstance(inputs.embedding, Categorical) else None
        if embedding is None and inputs.action_features is None:
            embedding = identity(inputs.target.n_actions)
        return View(embedding, features=inputs.action_features)

    @property
    def certain(self) -> bool:
        """Whether an action fixes its categories."""
        return isinstance(self.embedding, Fixed | None)

    def logged(self, log: Log) -> list[Ints]:
        """Return the logged categories of each dimension."""
        return [] if self.embedding is None else self._kept(self.embedding.observed(log))

    def draw(self, actions: Ints, rng: np.random.Generator) -> list[Ints]:
        """Draw categories for some actions."""
        return [] if self.embedding is None else self._kept(self.embedding.draw(actions, rng))

    def _kept(self, codes: Ints) -> list[Ints]:
        return [codes[:, k] for k in self.dimensions]

    def features_of(self, actions: Ints) -> Floats:
        """Return the features of some actions; they have no columns if there are none."""
        return np.empty((len(actions), 0)) if self.features is None else self.features[actions]


def identity(n_actions: int) -> Fixed:
    """Return the embedding that is the action itself."""
    return Fixed(np.arange(n_actions, dtype=np.int32)[:, None])


def context_of(log: Log) -> Floats:
    """Return the context; it has no columns if the log has none."""
    return np.empty((len(log), 0)) if log.context is None else log.context
