"""Marginal probabilities p(e | x, π) that survive any number of embedding dimensions."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.policy import Policy
from mdr_bench.data.query import Query
from mdr_bench.data.tabular import score_all
from mdr_bench.kernels.threads import blocks, checkpoint

#: Above this, whatever underflowed inside a sum is far too small to matter.
_SAFE = 1e-250


class Passes(NamedTuple):
    """What a pass over each of some policies gave, by the policy's name."""

    probability: dict[str, Floats]  # (n,), of the logged actions
    marginals: dict[str, Floats]  # (n, levels), each divided by exp(log_scale)
    log_scale: Floats


def score_policies(policies: Mapping[str, Policy], actions: Ints, query: Query | None) -> Passes:
    """Read each policy once. Rows are rescaled where the last policy's marginal underflows."""
    scored = score_all(policies, actions, query)
    probability = {name: own.probability for name, own in scored.items()}
    marginals = {name: own.marginals for name, own in scored.items()}
    last = marginals[next(reversed(marginals))]
    log_scale = np.zeros(last.shape)
    if query is not None and not query.fixed:
        tiny = last < _SAFE
        lost = np.flatnonzero(tiny[:, -1])
        for block in blocks(len(lost), (1 << 20) // query.table.shape[1]):
            rows = lost[block]
            parts = {name: policy._take(rows) for name, policy in policies.items()}
            log_likelihood = np.zeros((len(rows), query.table.shape[1]))
            for level, entries in enumerate(query.index[rows].T):
                checkpoint()
                with np.errstate(divide="ignore"):
                    log_likelihood += np.log(query.table[entries], dtype=np.float64)
                if tiny[rows, level].any():
                    log_scale[rows, level] = peak = log_likelihood.max(axis=1)
                    table = np.exp(log_likelihood - peak[:, None])
                    scaled = Query(table, np.arange(len(rows))[:, None])
                    for name, part in parts.items():
                        marginals[name][rows, level] = part._marginals(scaled)[:, 0]
    return Passes(probability, marginals, log_scale)
