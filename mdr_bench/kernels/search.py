"""Exact search for the key with the largest inner product."""

import numpy as np

from mdr_bench.kernels.jit import Array, kernel
from mdr_bench.kernels.threads import blocks, for_each


@kernel
def _search(queries: Array, keys: Array, norms: Array, out: Array) -> None:
    for i in range(len(queries)):
        square = 0.0
        for k in range(keys.shape[1]):
            square += queries[i, k] ** 2
        length, best = np.sqrt(square) * (1 + 1e-12), -np.inf
        for a in range(len(keys)):
            if length * norms[a] <= best:
                break
            score = 0.0
            for k in range(keys.shape[1]):
                score += queries[i, k] * keys[a, k]
            if score > best:
                best, out[i] = score, a


class Index:
    """Keys, centred and whitened, by falling length.

    No key scores above its length times the query's, so a search stops after the few long keys.
    """

    def __init__(self, keys: Array) -> None:
        centred = keys - keys.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(keys))
        spread = np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-200))
        self.basis = axes * spread
        centred = centred @ (axes / spread)
        norms = np.sqrt(np.einsum("ak,ak->a", centred, centred))
        self.order = np.argsort(-norms)
        self.keys, self.norms = centred[self.order], norms[self.order]

    def argmax(self, queries: Array) -> Array:
        """Return the best key for each query."""
        turned, out = queries @ self.basis, np.zeros(len(queries), np.int64)
        for_each(
            lambda s: _search(turned[s], self.keys, self.norms, out[s]), blocks(len(out), 2048)
        )
        best: Array = self.order[out]
        return best
