"""Each query's k keys with the largest inner products."""

import numpy as np

from mdr_bench.kernels.jit import Array, helper, kernel
from mdr_bench.kernels.sweep import row_blocks, spans
from mdr_bench.kernels.threads import for_each


@helper
def _replace_worst(scores: Array, actions: Array, i: int, score: float, action: int) -> None:
    """Put an action in row `i`'s heap, whose root is the worst: the last of the lowest."""
    place, size = 0, scores.shape[1]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        other = min(child + 1, size - 1)
        tied = scores[i, other] == scores[i, child] and actions[i, other] > actions[i, child]
        if tied or scores[i, other] < scores[i, child]:
            child = other
        if score <= scores[i, child]:
            break
        scores[i, place], actions[i, place] = scores[i, child], actions[i, child]
        place = child
    scores[i, place], actions[i, place] = score, action


@kernel
def _search(
    queries: Array, keys: Array, start: int, stop: int, scores: Array, actions: Array
) -> None:
    for i in range(len(queries)):
        for a in range(start, stop):
            score = 0.0
            for k in range(keys.shape[1]):
                score += queries[i, k] * keys[a, k]
            if score > scores[i, 0]:
                _replace_worst(scores, actions, i, score, a)


def top_k(queries: Array, keys: Array, k: int) -> Array:
    """Return (n, k) actions, each row's in rising order. Ties go to the lower action."""
    actions = np.zeros((len(queries), k), np.int64)

    def search(block: slice) -> None:
        own = np.array(queries[block], np.float64, order="C")
        scores = np.full((len(own), k), -np.inf)
        for start, stop in spans(len(keys)):
            _search(own, keys, start, stop, scores, actions[block])
        actions[block].sort(axis=1)

    for_each(search, row_blocks(len(queries), len(keys)))
    return actions
