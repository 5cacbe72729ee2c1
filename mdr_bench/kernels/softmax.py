"""Softmax policies, a tile of logits at a time, so that no row is ever held whole.

Logits are in base 2: the caller multiplies the queries by β / ln 2. Each row keeps a `shift`, one
of its logits that no other so far exceeds by much, and its sums are rescaled whenever that has to
rise, so nothing overflows.

A row may exclude a uniformly random set of actions, which is never stored either: walking the
actions in order, each is excluded with probability (still to exclude) / (actions left).
"""

from typing import NamedTuple

import numpy as np

from mdr_bench.kernels import simd
from mdr_bench.kernels.exponential import exp2
from mdr_bench.kernels.hashing import uniform
from mdr_bench.kernels.jit import Array, helper, kernel
from mdr_bench.kernels.simd import NARROW, WIDE
from mdr_bench.kernels.sweep import accumulate, aligned_zeros, finish, likelihood, new_sums, spans

#: Actions in a tile, and rows whose logits are computed together from one read of the keys.
TILE, GROUP = 128, 4
#: How far a logit may lie above its row's shift.
HEADROOM = 32.0


class Rows(NamedTuple):
    """A block of rows on its way through the actions."""

    queries: Array  # (rows padded to a multiple of GROUP, rank)
    lengths: Array  # (rows,), of the queries
    seeds: Array  # (rows,), of the excluded sets
    to_exclude: Array  # (rows,), counts down
    shift: Array  # (rows,)
    packed: Array  # (rank + 1, TILE): this tile's keys, then 0 for an action and -inf for padding
    logits: Array  # (GROUP, TILE)


def start_rows(queries: Array, seeds: Array, n_excluded: int) -> Rows:
    """Prepare a block of rows for one pass."""
    n_rows, rank = queries.shape
    padded = np.zeros((n_rows + -n_rows % GROUP, rank))
    padded[:n_rows] = queries
    shift = np.full(n_rows, np.finfo(np.float64).min)
    buffers = aligned_zeros(rank + 1, TILE), aligned_zeros(GROUP, TILE)
    lengths = np.sqrt(np.einsum("ik,ik->i", queries, queries) + 1e-300) * (1 + 1e-9)
    return Rows(padded, lengths, seeds.copy(), np.full(n_rows, n_excluded), shift, *buffers)


@helper
def _pack(keys: Array, first: int, count: int, packed: Array) -> float:
    """Transpose a tile of keys. Return the length of the longest, or a little more."""
    rank, longest = keys.shape[1], 1e-300
    for a in range(count):
        square = 0.0
        for k in range(rank):
            packed[k, a] = keys[first + a, k]
            square += packed[k, a] ** 2
        longest = max(longest, square)
    for a in range(TILE):
        packed[rank, a] = 0.0 if a < count else -np.inf
    return float(np.sqrt(longest))


@helper
def _fill_logits(queries: Array, i: int, packed: Array, count: int, logits: Array) -> None:
    rank = queries.shape[1]
    for column in range(0, count, WIDE):
        t0 = t1 = t2 = t3 = simd.fetch(packed, rank, column, WIDE)
        for k in range(rank):
            key = simd.fetch(packed, k, column, WIDE)
            t0 = simd.fma(simd.fill(queries[i, k], WIDE), key, t0)
            t1 = simd.fma(simd.fill(queries[i + 1, k], WIDE), key, t1)
            t2 = simd.fma(simd.fill(queries[i + 2, k], WIDE), key, t2)
            t3 = simd.fma(simd.fill(queries[i + 3, k], WIDE), key, t3)
        simd.store(logits, 0, column, t0)
        simd.store(logits, 1, column, t1)
        simd.store(logits, 2, column, t2)
        simd.store(logits, 3, column, t3)


@helper
def _is_excluded(seed: int, action: int, n_actions: int, to_exclude: int) -> bool:
    return uniform(seed, action) * (n_actions - action) < to_exclude


@helper
def _exclude(
    seed: int, to_exclude: int, first: int, n_actions: int, logits: Array, member: int
) -> int:
    for a in range(min(logits.shape[1], n_actions - first)):
        excluded = _is_excluded(seed, first + a, n_actions, to_exclude)
        logits[member, a] = -np.inf if excluded else logits[member, a]
        to_exclude -= excluded
    return to_exclude


@helper
def _raise_shift(logits: Array, count: int, bound: float, shift: Array, i: int) -> float:
    """Raise a row's shift to cover this tile. Return the factor that rescales its earlier sums."""
    if bound - shift[i] < HEADROOM:
        return 1.0
    member = i % GROUP
    high = simd.fetch(logits, member, 0, WIDE)
    for column in range(WIDE, count, WIDE):
        high = simd.maximum(high, simd.fetch(logits, member, column, WIDE))
    peak, previous = simd.largest(high), shift[i]
    if peak <= previous:
        return 1.0
    shift[i] = peak
    return float(np.exp2(previous - peak))


@kernel
def _sweep(
    rows: Rows, keys: Array, table: Array, index: Array | None, start: int, stop: int, sums: Array
) -> None:
    queries, lengths, seeds, to_exclude, shift, packed, logits = rows
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        longest = _pack(keys, first, count, packed)
        for i in range(len(shift)):
            member = i % GROUP
            if member == 0:
                _fill_logits(queries, i, packed, count, logits)
            if to_exclude[i]:
                to_exclude[i] = _exclude(seeds[i], to_exclude[i], first, len(keys), logits, member)
            factor = _raise_shift(logits, count, lengths[i] * longest, shift, i)
            if factor != 1.0:
                for j in range(sums.shape[1]):
                    sums[i, j] *= factor
            if index is not None and table.itemsize == 8:
                # Between them, the rows fetch the next tile of the table from memory.
                for k in range(index.shape[1]):
                    simd.prefetch(table, index[i, k], first + TILE + i * WIDE % TILE)
            offset = simd.fill(shift[i], WIDE)
            if index is not None and sums.shape[1] == 2 * NARROW:
                # The usual case, of one marginal, keeps its sums in registers.
                total = marginal = simd.fill(0.0, WIDE)
                for column in range(0, count, WIDE):
                    mass = exp2(simd.fetch(logits, member, column, WIDE) - offset)
                    factors = likelihood(table, index, i, first + column)
                    total, marginal = total + mass, simd.fma(mass, factors, marginal)
                simd.add_into(sums, i, 0, total)
                simd.add_into(sums, i, NARROW, marginal)
            else:
                for column in range(0, count, WIDE):
                    mass = exp2(simd.fetch(logits, member, column, WIDE) - offset)
                    accumulate(mass, table, index, i, first + column, sums)


def softmax_sweep(
    rows: Rows, keys: Array, table: Array, index: Array | None, *, last_only: bool = False
) -> Array:
    """Return the sums that `sweep` describes, each times the total mass, which comes first."""
    sums = new_sums(len(rows.shift), table, index, last_only)
    for start, stop in spans(len(keys)):
        _sweep(rows, keys, table, index, start, stop, sums)
    return finish(sums)


@helper
def _pick(masses: Array, member: int, count: int, goal: float) -> int:
    """Return where the running sum passes `goal`; never an action without mass."""
    chosen = 0
    for a in range(count):
        if masses[member, a] > 0.0:
            chosen = a
            goal -= masses[member, a]
            if goal < 0.0:
                break
    return chosen


@kernel
def _sample(
    rows: Rows, keys: Array, streams: Array, start: int, stop: int, state: Array, out: Array
) -> None:
    # A draw moves to this tile with probability (its mass) / (mass so far). That is the same as
    # moving when the mass so far passes a threshold, drawn at the last move as (mass then) / u.
    queries, lengths, seeds, to_exclude, shift, packed, logits = rows
    for first in range(start, stop, TILE):
        count = min(TILE, stop - first)
        longest = _pack(keys, first, count, packed)
        for i in range(len(shift)):
            member = i % GROUP
            if member == 0:
                _fill_logits(queries, i, packed, count, logits)
            if to_exclude[i]:
                to_exclude[i] = _exclude(seeds[i], to_exclude[i], first, len(keys), logits, member)
            factor = _raise_shift(logits, count, lengths[i] * longest, shift, i)
            offset, running = simd.fill(shift[i], WIDE), simd.fill(0.0, WIDE)
            for column in range(0, count, WIDE):
                masses = exp2(simd.fetch(logits, member, column, WIDE) - offset)
                simd.store(logits, member, column, masses)
                running = running + masses
            mass = simd.total(running)
            state[i, 0] = so_far = state[i, 0] * factor + mass
            for draw in range(out.shape[1]):
                state[i, draw + 1] *= factor
                if so_far > state[i, draw + 1] and mass > 0.0:
                    goal = mass * uniform(streams[i, draw], first)
                    out[i, draw] = first + _pick(logits, member, count, goal)
                    state[i, draw + 1] = so_far / (1.0 - uniform(streams[i, draw], first + 1))


def softmax_sample(rows: Rows, keys: Array, streams: Array) -> tuple[Array, Array]:
    """Draw one action for each seed in `streams` (rows, draws); also return the total masses."""
    out = np.zeros(streams.shape, np.int64)
    state = np.zeros((len(streams), 1 + streams.shape[1]))
    for start, stop in spans(len(keys)):
        _sample(rows, keys, streams, start, stop, state, out)
    return out, state[:, 0]


@kernel
def logits_at(queries: Array, keys: Array, actions: Array, out: Array) -> None:
    """Compute one logit a row, to the same bits as in a tile."""
    for i in range(len(actions)):
        logit = 0.0
        for k in range(keys.shape[1]):
            logit = simd.fma(queries[i, k], np.float64(keys[actions[i], k]), logit)
        out[i] = logit


@kernel
def excluded_at(seeds: Array, n_excluded: int, n_actions: int, actions: Array, out: Array) -> None:
    """Say whether each row excludes each of the (rows, k) actions given for it."""
    excluded = np.empty(n_actions, np.bool_)
    for i in range(len(actions)):
        to_exclude = n_excluded
        for a in range(actions[i].max() + 1):
            excluded[a] = _is_excluded(seeds[i], a, n_actions, to_exclude)
            to_exclude -= excluded[a]
        for k in range(actions.shape[1]):
            out[i, k] = excluded[actions[i, k]]


@kernel
def exclude_all(seeds: Array, n_excluded: int, logits: Array) -> None:
    """Set the excluded actions of whole rows of logits to -inf."""
    for i in range(len(logits)):
        _exclude(seeds[i], n_excluded, 0, logits.shape[1], logits, i)
