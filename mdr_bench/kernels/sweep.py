"""Sums over all actions of a policy's probability times a column of a table.

One sweep serves two purposes, told apart by `index`:

- With `index` None, sum j of row i is the expectation Σ_a π_i(a) table[j, a].
- With `index` (rows, d), sum j is the joint marginal of the first j + 1 embedding dimensions,
  Σ_a π_i(a) Π_{k ≤ j} table[index[i, k], a]. An int32 table holds each action's categories, and
  its factor k is 1 where table[k, a] equals index[i, k].

Each sum is kept as `NARROW` partial sums. Slot 0 of `sums` is the policy's total mass. If there
are fewer slots than marginals, they hold the last ones.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from mdr_bench.kernels import simd
from mdr_bench.kernels.jit import Array, helper
from mdr_bench.kernels.simd import NARROW
from mdr_bench.kernels.threads import blocks, checkpoint, thread_count

#: Actions in one kernel call: short enough for Ctrl-C, and a multiple of every tile.
SPAN = 1 << 16
#: The table of a sweep that only needs the total mass.
NO_TABLE = np.zeros((0, 0))
NO_TABLE.flags.writeable = False


def _times_factor(mass: Any, table: Array, k: int, entry: int, column: int) -> Any:
    """Multiply `mass` by factor `k`, as the table's type says; compiled code only."""


def _choose_factor(mass, table, k, entry, column):  # type: ignore[no-untyped-def]
    if isinstance(table.dtype, types.Integer):
        return lambda mass, table, k, entry, column: simd.keep_equal(table, k, column, entry, mass)
    return lambda mass, table, k, entry, column: mass * simd.load(table, entry, column)


overload(_times_factor, jit_options={"forceinline": True})(_choose_factor)


@helper
def accumulate(
    mass: Any, table: Array, index: Array | None, i: int, column: int, sums: Array
) -> None:
    """Add `WIDE` actions' terms, from action `column` on, to row `i`'s sums after the total."""
    if index is None:
        for j in range(table.shape[0]):
            simd.add_into(sums, i, (j + 1) * NARROW, _times_factor(mass, table, j, j, column))
    else:
        slot = sums.shape[1] - index.shape[1] * NARROW
        for k in range(index.shape[1]):
            mass = _times_factor(mass, table, k, index[i, k], column)
            if slot > 0:
                simd.add_into(sums, i, slot, mass)
            slot += NARROW


@helper
def likelihood(mass: Any, table: Array, index: Array, i: int, column: int) -> Any:
    """Multiply the masses of `WIDE` actions, from `column` on, by all of row `i`'s factors."""
    for k in range(index.shape[1]):
        mass = _times_factor(mass, table, k, index[i, k], column)
    return mass


def aligned_zeros(height: int, width: int, dtype: Any = np.float64) -> Array:
    """Allocate on a cache line's edge, so that no vector straddles two lines."""
    raw = np.zeros(height * width + 16, dtype)
    offset = -raw.ctypes.data % 64 // raw.itemsize
    return raw[offset : offset + height * width].reshape(height, width)


def new_sums(n_rows: int, table: Array, index: Array | None, last_only: bool) -> Array:
    """Allocate the partial sums of a sweep."""
    count = len(table) if index is None else 1 if last_only else index.shape[1]
    return aligned_zeros(n_rows, NARROW * (1 + count))


def finish(sums: Array) -> Array:
    """Add up the partial sums: (rows, 1 + sums), the total mass first."""
    total: Array = np.einsum("ijk->ij", sums.reshape(len(sums), -1, NARROW))
    return total


def row_blocks(n_rows: int, work_per_row: int, most: int = 512) -> list[slice]:
    """Cut rows into blocks that share a pass over the table, and balance across threads."""
    fewest = 2 * thread_count()
    count = fewest * -(-n_rows // (fewest * most))
    worthwhile = min(4096, (1 << 20) // max(work_per_row, 1))
    return blocks(n_rows, max(-(-n_rows // max(count, 1)), worthwhile, 32))


def spans(n_actions: int) -> Iterator[tuple[int, int]]:
    """Yield the ranges of actions for successive kernel calls, stopping if interrupted."""
    for span in blocks(n_actions, SPAN):
        checkpoint()
        yield span.start, span.stop
