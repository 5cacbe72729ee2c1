"""The sums behind every estimate."""

from typing import NamedTuple

import numpy as np

from mdr_bench.kernels import simd
from mdr_bench.kernels.jit import Array, kernel
from mdr_bench.kernels.simd import WIDE
from mdr_bench.kernels.threads import blocks, for_each

#: Fixed, so that the order of additions does not depend on the number of threads.
BLOCK = 1 << 18


class Moments(NamedTuple):
    """Of a sample: its mean, standard deviation (over n, not n - 1) and skewness."""

    mean: float
    deviation: float
    skewness: float


@kernel
def _scores(baseline: Array, weight: Array, reward: Array, prediction: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = baseline[i] + weight[i] * (reward[i] - prediction[i])


def scores(baseline: Array, weight: Array, reward: Array, prediction: Array) -> Array:
    """Return baseline + weight × (reward − prediction), for float64 arrays of one length."""
    out = np.empty(len(reward))
    # Read-only views all have one type, so one compiled version serves them.
    terms = [np.ascontiguousarray(x).view() for x in (baseline, weight, reward, prediction)]
    for term in terms:
        term.flags.writeable = False
    b, w, r, q = terms
    for_each(lambda s: _scores(b[s], w[s], r[s], q[s], out[s]), blocks(len(out), BLOCK))
    return out


@kernel
def _powers(values: Array, centre: float, scale: float) -> tuple[float, float, float]:
    length = values.shape[1]
    first = second = third = simd.fill(0.0, WIDE)
    for column in range(0, length - WIDE + 1, WIDE):
        z = (simd.load(values, 0, column) - simd.fill(centre, WIDE)) * simd.fill(scale, WIDE)
        first, second, third = first + z, second + z * z, third + z * z * z
    s1, s2, s3 = simd.total(first), simd.total(second), simd.total(third)
    for column in range(length - length % WIDE, length):
        y = (values[0, column] - centre) * scale
        s1, s2, s3 = s1 + y, s2 + y * y, s3 + y * y * y
    return s1, s2, s3


def moments(values: Array) -> Moments:
    """Summarise finite float64 values in two passes, scaled so that no power overflows."""
    row = np.ascontiguousarray(values).reshape(1, -1)
    row.flags.writeable = False
    low, high = float(row.min()), float(row.max())
    if low == high:
        return Moments(low, 0.0, 0.0)
    unit = 2.0 ** int(np.clip(np.frexp(max(-low, high))[1], -1000, 1000))

    def mean_powers(centre: float) -> Array:
        parts = for_each(lambda s: _powers(row[:, s], centre, 1 / unit), blocks(row.size, BLOCK))
        means: Array = np.sum(parts, axis=0) / row.size
        return means

    mean = float(mean_powers(0.0)[0] * unit)
    _, second, third = mean_powers(mean)
    return Moments(mean, float(np.sqrt(second) * unit), float(third / second**1.5))
