"""What a user's own estimator sees."""

from mdr_bench.data.checks import Floats
from mdr_bench.estimation.workspace import Workspace


class Terms:
    """What `evaluate` hands to an estimator. Each term is (n,), read-only, and computed once.

    Your own estimator is a function from these to one score a row, whose mean is the estimate.
    The arguments of `evaluate` are here too: `log`, `target`, `behavior`, `embedding` and
    `action_features`.

    Examples
    --------
    >>> import mdr_bench as mb
    >>> def capped(terms):
    ...     return terms.action_weight.clip(max=2.0) * terms.reward
    >>> log = mb.Log(action=[0, 1], reward=[1.0, 0.0], propensity=[0.1, 0.9])
    >>> mb.evaluate(log, target=[0.5, 0.5], estimators=[capped])["capped"].value
    1.0
    """

    def __init__(self, workspace: Workspace, read: set[str]) -> None:
        inputs, self._workspace, self._read = workspace.inputs, workspace, read
        self.log, self.target, self.behavior = inputs.log, inputs.target, inputs.behavior
        self.embedding, self.action_features = inputs.embedding, inputs.action_features

    @property
    def reward(self) -> Floats:
        """r."""
        return self.log.reward

    @property
    def action_weight(self) -> Floats:
        """w(x,a) = π_e(a|x) / π_b(a|x)."""
        self._read.add("action_weight")
        return self._workspace.weights.action.logged

    @property
    def marginal_weight(self) -> Floats:
        """w(x,e) = p(e|x,π_e) / p(e|x,π_b)."""
        self._read.add("marginal_weight")
        return self._workspace.weights.marginal.logged

    @property
    def baseline(self) -> Floats:
        """b(x) = Σ_a π_e(a|x) q̂(x,a)."""
        self._read.add("baseline")
        return self._workspace.model.baseline

    @property
    def at_action(self) -> Floats:
        """q̂(x,a)."""
        self._read.add("at_action")
        return self._workspace.model.at_action

    @property
    def at_embedding(self) -> Floats:
        """q̂(x,a,e)."""
        self._read.add("at_embedding")
        return self._workspace.model.at_embedding
