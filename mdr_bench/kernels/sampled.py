"""Sums over a sample of actions that has already been gathered.

Draw j of row i has the mass 2^(scores[i, j] + log_weights[i, j]). `log_weights` may have one row
for all, and is padded with -inf to a multiple of `WIDE` columns.
"""

import numpy as np

from mdr_bench.kernels import simd
from mdr_bench.kernels.exponential import exp2
from mdr_bench.kernels.jit import Array, helper, kernel
from mdr_bench.kernels.simd import NARROW, WIDE


@helper
def _fill_masses(scores: Array, log_weights: Array, i: int, masses: Array) -> float:
    """Write a row's masses, relative to the largest. Return the logarithm of that one."""
    row, high = min(i, len(log_weights) - 1), simd.fill(-1e300, WIDE)
    for column in range(0, scores.shape[1], WIDE):
        logits = simd.load(scores, i, column) + simd.fetch(log_weights, row, column, WIDE)
        simd.store(masses, 0, column, logits)
        high = simd.maximum(high, logits)
    peak = simd.largest(high)
    for column in range(0, scores.shape[1], WIDE):
        relative = simd.fetch(masses, 0, column, WIDE) - simd.fill(peak, WIDE)
        simd.store(masses, 0, column, exp2(relative))
    return float(peak)


@kernel
def _sums(
    scores: Array, log_weights: Array, table: Array, index: Array, peaks: Array, sums: Array
) -> None:
    masses = np.empty((1, log_weights.shape[1]))
    for i in range(len(index)):
        if i < len(scores):
            peaks[i] = _fill_masses(scores, log_weights, i, masses)
        else:
            peaks[i] = peaks[i - 1]
        for column in range(0, scores.shape[1], WIDE):
            mass = simd.fetch(masses, 0, column, WIDE)
            simd.add_into(sums, i, 0, mass * mass)
            simd.add_into(sums, i, NARROW, mass)
            for k in range(index.shape[1]):
                mass = mass * simd.load(table, index[i, k], column)
                simd.add_into(sums, i, (k + 2) * NARROW, mass)


def _padded(log_weights: Array) -> Array:
    height, width = log_weights.shape
    padded = np.full((height, width + -width % WIDE), -np.inf)
    padded[:, :width] = log_weights
    return padded


def sampled_sums(
    scores: Array, log_weights: Array, table: Array, index: Array
) -> tuple[Array, Array]:
    """Return log₂ of each row's sums, (n, 1 + d), and its total's Σ mass² / (Σ mass)², (n,).

    Column 0 is the total mass, and column k the sum of mass × Π_{j < k} table[index[i, j], draw].
    Rows past the last of `scores` have the masses of that one.
    """
    n_rows, depth = index.shape
    peaks, lanes = np.empty(n_rows), np.zeros((n_rows, (2 + depth) * NARROW))
    _sums(scores, _padded(log_weights), table, index, peaks, lanes)
    sums = lanes.reshape(n_rows, -1, NARROW).sum(axis=2)
    with np.errstate(divide="ignore"):
        return np.log2(sums[:, 1:]) + peaks[:, None], sums[:, 0] / np.maximum(sums[:, 1], 1) ** 2


@kernel
def _resample(scores: Array, log_weights: Array, uniforms: Array, out: Array) -> None:
    masses = np.empty((1, log_weights.shape[1]))
    running = masses[0, : scores.shape[1]]
    for i in range(len(scores)):
        _fill_masses(scores, log_weights, i, masses)
        total = 0.0
        for j in range(len(running)):
            total += running[j]
            running[j] = total
        for draw in range(uniforms.shape[1]):
            goal, low, high = uniforms[i, draw] * total, 0, len(running) - 1
            while low < high:
                middle = (low + high) // 2
                if running[middle] > goal:
                    high = middle
                else:
                    low = middle + 1
            out[i, draw] = low


def resample(scores: Array, log_weights: Array, uniforms: Array) -> Array:
    """Pick one of a row's draws, with a chance in proportion to its mass, for each uniform."""
    out = np.empty(uniforms.shape, np.int64)
    _resample(scores, _padded(log_weights), uniforms, out)
    return out
