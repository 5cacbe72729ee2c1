"""Add to a reward model whatever further stages help on rows that they did not see."""

from dataclasses import dataclass

import numpy as np

from mdr_bench.data.checks import Floats
from mdr_bench.data.lazy import lazy
from mdr_bench.estimation.diagnostics.direct_effect import MIN_ROWS, z_score
from mdr_bench.estimation.models.crossfit import CrossFit
from mdr_bench.estimation.models.items import Items, identities
from mdr_bench.estimation.models.ridge import Ridge

#: Standard errors by which a stage must correlate with the held-out residuals.
_CONVINCING = 2.5


@dataclass(frozen=True, eq=False)
class Refined:
    """A sum of cross-fitted stages, each with its name and its share."""

    stages: list[tuple[str, float, CrossFit]]

    def _total(self, term: str) -> Floats:
        total: Floats = np.sum([share * getattr(each, term) for _, share, each in self.stages], 0)
        return total

    @lazy
    def baseline(self) -> Floats:
        return self._total("baseline")

    @lazy
    def at_action(self) -> Floats:
        return self._total("at_action")

    @lazy
    def at_embedding(self) -> Floats:
        return self._total("at_embedding")

    @lazy
    def at_logged(self) -> Floats:
        return self._total("at_logged")


def refine(base: CrossFit, *, by_action: bool) -> Refined:
    """Try a shrunken effect for each action, and boosted trees, on the model's residuals."""
    from mdr_bench.estimation.models.blackbox import residual_trees

    inputs, stages = base.inputs, [("", 1.0, base)]
    if len(inputs.log) < MIN_ROWS:
        return Refined(stages)
    candidates = {}
    if by_action:
        items = Items(inputs.log, (identities(inputs),), None)
        candidates["an effect for each action"] = CrossFit(inputs, items, Ridge, after=base)
    candidates["boosted trees"] = CrossFit(inputs, base.items, residual_trees(), after=base)
    rows = inputs.rng("screen").permutation(len(inputs.log))[:200_000]
    residual = (inputs.log.reward - base.at_logged)[rows]
    unit = np.abs(residual).max() or 1.0
    for name, stage in candidates.items():
        guess, left = stage.guess(rows) / unit, residual / unit
        if z_score((guess - guess.mean()) * left) > _CONVINCING:
            share = float(np.clip(guess @ left / (guess @ guess), 0, 1))
            stages.append((name, share, stage))
            residual = residual - share * unit * guess
    return Refined(stages)
