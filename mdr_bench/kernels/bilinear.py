"""Products with the design matrix of a context crossed with sparse item columns.

Row i of the design has `value[i, m]` in item column `index[i, m]`. The first item columns are
crossed with the context `left[i]`, whose width is a multiple of `NARROW`, and have a row of
coefficients each in `crossed`; the others have one coefficient each in `plain`.
"""

from mdr_bench.kernels import simd
from mdr_bench.kernels.jit import Array, kernel
from mdr_bench.kernels.simd import NARROW


@kernel
def multiply(
    left: Array, index: Array, value: Array, crossed: Array, plain: Array, out: Array
) -> None:
    """out = design @ coefficients."""
    for i in range(len(left)):
        lanes, rest = simd.fill(0.0, NARROW), 0.0
        for m in range(index.shape[1]):
            j = index[i, m]
            if j >= len(crossed):
                rest += value[i, m] * plain[j - len(crossed)]
                continue
            part = simd.fill(0.0, NARROW)
            for c in range(0, left.shape[1], NARROW):
                context = simd.fetch(left, i, c, NARROW)
                part = simd.fma(context, simd.fetch(crossed, j, c, NARROW), part)
            lanes = simd.fma(part, simd.fill(value[i, m], NARROW), lanes)
        out[i] = simd.total(lanes) + rest


@kernel
def add_transposed(
    left: Array, index: Array, value: Array, vector: Array, crossed: Array, plain: Array
) -> None:
    """coefficients += design.T @ vector."""
    for i in range(len(left)):
        for m in range(index.shape[1]):
            j, amount = index[i, m], value[i, m] * vector[i]
            if j >= len(crossed):
                plain[j - len(crossed)] += amount
                continue
            for c in range(0, left.shape[1], NARROW):
                simd.add_into(
                    crossed, j, c, simd.fill(amount, NARROW) * simd.fetch(left, i, c, NARROW)
                )
