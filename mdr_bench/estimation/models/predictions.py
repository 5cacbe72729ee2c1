"""A reward model's predictions, computed by the user."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from mdr_bench.data import checks


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Predictions:
    """Your own reward model q̂, as what it predicts for each row of the log.

    All three must come from one q̂, fitted on other rows. Leave out any that your estimators do
    not use.

    Parameters
    ----------
    baseline
        (n,) b(x) = Σ_a π_e(a|x) q̂(x,a), for every estimator with a model.
    at_action
        (n,) q̂(x,a) at the logged action, for DR and its relatives.
    at_embedding
        (n,) q̂(x,a,e) at the logged action and embedding, for MDR and its relatives.

    Examples
    --------
    >>> Predictions(baseline=[0.5, 0.7], at_embedding=[0.4, 0.9])
    Predictions(2 rows: baseline, at_embedding)
    """

    #: The terms that were given, by name.
    given: dict[str, checks.Floats]

    def __init__(
        self,
        baseline: ArrayLike,
        at_action: ArrayLike | None = None,
        at_embedding: ArrayLike | None = None,
    ) -> None:
        terms = {"baseline": checks.vector("baseline", baseline)}
        for name, value in (("at_action", at_action), ("at_embedding", at_embedding)):
            if value is not None:
                terms[name] = checks.vector(name, value)
                checks.same_length(name, len(terms[name]), len(terms["baseline"]), "baseline")
        object.__setattr__(self, "given", terms)

    def _term(self, name: str) -> checks.Floats:
        if name not in self.given:
            raise ValueError(f"model: these Predictions have no {name}")
        return self.given[name]

    @property
    def baseline(self) -> checks.Floats:
        """b(x) of each row."""
        return self._term("baseline")

    @property
    def at_action(self) -> checks.Floats:
        """q̂(x,a) of each row; a ValueError if it was not given."""
        return self._term("at_action")

    @property
    def at_embedding(self) -> checks.Floats:
        """q̂(x,a,e) of each row; a ValueError if it was not given."""
        return self._term("at_embedding")

    def __repr__(self) -> str:
        return f"Predictions({len(self.baseline)} rows: {', '.join(self.given)})"
