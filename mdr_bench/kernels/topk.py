"""Each query's k keys with the largest inner products.

Tiles of float32 products rule out nearly every key. The few that come within rounding of a row's
k-th best are scored again in float64, and only those scores decide.
"""

from typing import Any

import numpy as np

from mdr_bench.kernels import simd
from mdr_bench.kernels.jit import Array, helper, kernel
from mdr_bench.kernels.simd import NARROW, WIDE
from mdr_bench.kernels.sweep import row_blocks, spans
from mdr_bench.kernels.threads import for_each
from mdr_bench.kernels.tiles import (
    EVERY_ACTION,
    GROUP,
    TILE,
    Tile,
    highest,
    multiply,
    new_tile,
    pack,
    padded,
)

#: Keys whose greatest length lies between this and its inverse are safe in float32.
_SHORTEST = 1e-15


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


@helper
def _score(queries: Array, i: int, keys: Array, action: int) -> float:
    lanes = simd.fill(0.0, WIDE)
    for k in range(0, keys.shape[1], WIDE):
        lanes = simd.fma(simd.load(queries, i, k), simd.load(keys, action, k), lanes)
    return float(simd.total(lanes))


@kernel
def _search(
    queries: Array,
    rounded: Array,
    margins: Array,
    keys: Array,
    tile: Tile,
    span: tuple[int, int],
    members: Array,
    scores: Array,
    actions: Array,
) -> None:
    logits, bars = tile.logits, scores[:, 0] - margins
    for first in range(span[0], span[1], TILE):
        count = min(TILE, span[1] - first)
        pack(keys, members, first, count, tile)
        for group in range(0, len(queries), GROUP):
            multiply(rounded, group, (0, len(queries)), keys, count, tile)
            for member in range(min(GROUP, len(queries) - group)):
                i = group + member
                if highest(logits, member, count) <= bars[i]:
                    continue
                for column in range(0, count, NARROW):
                    if simd.largest(simd.fetch(logits, member, column, NARROW)) <= bars[i]:
                        continue
                    for a in range(column, column + NARROW):
                        if logits[member, a] > bars[i]:
                            score = _score(queries, i, keys, first + a)
                            if score > scores[i, 0]:
                                _replace_worst(scores, actions, i, score, first + a)
                                bars[i] = scores[i, 0] - margins[i]


def top_k(queries: Array, keys: Array, longest: float, k: int) -> Array:
    """Return (n, k) actions, each row's in rising order. No key is longer than `longest`."""
    actions, rank = np.zeros((len(queries), k), np.int64), keys.shape[1]
    dtype: Any = np.float32 if _SHORTEST < longest < 1 / _SHORTEST else np.float64

    def search(block: slice) -> None:
        # A power of two brings each query into range, and changes no comparison.
        own = np.array(queries[block], np.float64, order="C")
        own = np.ldexp(own, -np.frexp(np.abs(own).max(axis=1, keepdims=True))[1])
        margins = (rank + 4) * float(np.finfo(dtype).eps) * longest * np.linalg.norm(own, axis=1)
        scores, tile = np.full((len(own), k), -np.inf), new_tile(rank, dtype)
        fixed = own, padded(own, dtype), margins, keys, tile
        for span in spans(len(keys)):
            _search(*fixed, span, EVERY_ACTION, scores, actions[block])
        actions[block].sort(axis=1)

    for_each(search, row_blocks(len(queries), len(keys)))
    return actions
