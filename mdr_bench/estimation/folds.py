"""Who trains on whom. There are two folds, and a group never spans them."""

from collections.abc import Callable

import numpy as np

from mdr_bench.data.checks import Bools, Floats, Ints
from mdr_bench.data.log import Log
from mdr_bench.kernels.threads import blocks, for_each

#: The (training, held-out) rows of each fold.
Folds = list[tuple[Ints, Ints]]


def halve(log: Log, rng: np.random.Generator) -> Bools:
    """Mark a random half of the rows, or of the groups."""
    units = np.arange(len(log))
    if log.group is not None:
        units = np.unique(log.group, return_inverse=True)[1]
    first = np.arange(units.max() + 1) % 2 == 0
    rng.shuffle(first)
    marked: Bools = first[units]
    return marked


def halve_by_key(keys: Ints, seed: int) -> Bools:
    """Mark about half of the keys, the same ones in whatever block of a log they appear."""
    marked: Bools = scramble(keys, seed) & 1 == 0
    return marked


def scramble(keys: Ints, seed: int = 0) -> Ints:
    """Map integers one to one onto evenly spread ones, by SplitMix64's finaliser."""
    z = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    scrambled: Ints = (z ^ (z >> np.uint64(31))).view(np.int64)
    return scrambled


def folds_of(first: Bools) -> Folds:
    """Let each half train the model that scores the other."""
    halves = np.flatnonzero(first), np.flatnonzero(~first)
    return [halves, halves[::-1]]


def by_fold(folds: Folds, score: Callable[[int, Ints], Floats], size: int = 1 << 16) -> Floats:
    """Gather ``score(fold, rows)`` over each fold's held-out rows, `size` of them at a time."""
    out = np.empty(sum(map(len, folds[0])))

    def fill(task: tuple[int, Ints]) -> None:
        out[task[1]] = score(*task)

    held_out = [rows for _, rows in folds]
    for_each(
        fill, [(k, rows[s]) for k, rows in enumerate(held_out) for s in blocks(len(rows), size)]
    )
    return out


def subsample(rows: Ints, limit: int, rng: np.random.Generator) -> Ints:
    """Return all of `rows`, or `limit` of them at random, in order."""
    return rows if len(rows) <= limit else np.sort(rng.choice(rows, limit, replace=False))


def resample(log: Log, rows: Ints, rng: np.random.Generator) -> Ints:
    """Draw `rows` anew in proportion to the log's row weights, for a learner that takes none."""
    if log.weight is None:
        return rows
    return np.sort(rng.choice(rows, len(rows), p=log.weight[rows] / log.weight[rows].sum()))
