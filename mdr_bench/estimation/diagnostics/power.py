"""How large a bias from a direct effect could hide in a log that shows none.

The bias is the direct effect's slope along the target's preference, times how far the target goes
beyond the logger among actions that share an embedding. Only a probe that varies over all the
logged actions measures that slope well: the target's own score, or the logger's if the target's
choices lie well out along it.
"""

import math

import numpy as np

from mdr_bench.estimation.diagnostics.direct_effect import LOGGER, SCORE, gaps
from mdr_bench.estimation.evidence import Evidence
from mdr_bench.estimation.inference.summary import Part
from mdr_bench.kernels.threads import blocks

#: Standard deviations that the target must lie along the logger's probe for that to speak for it.
_ALIGNED = 1.0
#: The most that the rewards' variance may change over a hidden bias, for a slope to be carried
#: that far. Rare rewards fail this: their effects multiply, and a few clicks show nothing.
_LINEAR = 0.25
#: Rows that are enough to measure how far the target goes.
_ROWS = 1 << 16


def hidden_bias(evidence: Evidence, part: Part) -> float:
    """Return the standard error of the bias of marginal weights; infinite if nothing bounds it."""
    test, totals = evidence.test(), evidence.totals
    if test is None or evidence.work.inputs.behavior is None:
        return math.inf
    for name in (SCORE, LOGGER):
        if name not in test.probes:
            continue
        spread = totals.row_stderr(test.probes[name][0]) * math.sqrt(totals.effective_rows)
        if not spread > 0:
            continue
        distance = abs(_distance(evidence, part, name)) / spread
        if name == SCORE or distance >= _ALIGNED:
            bias, rewards = (
                test.covariance(name, totals)[1] / spread * distance,
                evidence.tally.rewards,
            )
            return bias if abs(rewards.growth) * bias / rewards.unit <= _LINEAR else math.inf
    return math.inf


def _distance(evidence: Evidence, part: Part, name: str) -> float:
    """Return the probe's mean under the target, less its mean under the reweighted log."""
    inputs, weighting, found = evidence.work.inputs, part.weighting, []
    assert weighting is not None
    assert inputs.behavior is not None
    some = np.arange(0, len(inputs.log), 1 + len(inputs.log) // _ROWS)
    for rows in (some[block] for block in blocks(len(some), 1 << 13)):
        actions = np.column_stack([inputs.log.action[rows], inputs.target_draws[rows, 0]])
        if name == LOGGER:
            values = inputs.behavior.take(rows).log_odds(actions)
        else:
            values = np.asarray(inputs.target.take(rows).ranker_scores(actions))
        found.append(gaps(values)[:, 1])
    weights = (weighting.logged * weighting.probe.row_shares)[some]
    return float(np.concatenate(found) @ weights / (weights.sum() or math.inf))
