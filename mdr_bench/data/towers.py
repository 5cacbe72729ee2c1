"""What the policies of a two-tower model share."""

import numpy as np
from numpy.typing import ArrayLike

from mdr_bench.data import checks
from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.policy import Policy


class TwoTower(Policy):
    """A policy built on the scores queries[i] · keys[a]."""

    def __init__(self, queries: ArrayLike, keys: ArrayLike) -> None:
        self.queries = checks.matrix("queries", queries, "(n, k)")
        self.keys = checks.frozen(np.ascontiguousarray(checks.matrix("keys", keys, "(A, k)")))
        (self.n_rows, rank), self.n_actions = self.queries.shape, len(self.keys)
        if rank != self.keys.shape[1]:
            raise ValueError(f"queries has {rank} columns, but keys has {self.keys.shape[1]}")
        if not self.queries.size or not self.keys.size:
            raise ValueError("queries and keys must not be empty")
        largest = [max(float(x.max()), -float(x.min())) for x in (self.queries, self.keys)]
        #: No score, and no entry of a query, is larger in size.
        self.score_bound = largest[0] * max(largest[1], 1.0) * rank

    def ranker_scores(self, actions: Ints) -> Floats:
        products: Floats = np.einsum("ik,ijk->ij", self.queries, self.keys[actions], dtype=float)
        return products
