"""A vector ``exp2``, which Numba lacks, accurate to 4e-14, or in float32 to 3e-7.

2^x = 2^(m / 2^b) 2^f, with m whole and f small. The first factor is built from m's bits and a table
of 2^b entries, and the second is a polynomial. AVX-512 reads 16 entries in one instruction, which
halves the polynomial; on other processors, and in float32, b is 0.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from mdr_bench.kernels.jit import AVX512
from mdr_bench.kernels.simd import (
    F32,
    F64,
    I32,
    I64,
    constant,
    emit_call,
    emit_fma,
    emit_larger,
    intrinsic,
)

# For each b, a Chebyshev fit of (2^f - 1) / f for |f| ≤ 2^-(b + 1), highest power first.
_POLYNOMIALS = {
    0: (
        1.0203121063391729e-07,
        1.3255224878668817e-06,
        1.525268684626772e-05,
        0.00015403455852453838,
        0.0013333558179043112,
        0.009618129159402558,
        0.055504108664760424,
        0.2402265069581299,
        0.6931471805599453,
    ),
    4: (
        0.001333372444114388,
        0.0096183171403689,
        0.05550410866191661,
        0.24022650691319322,
        0.6931471805599452,
    ),
}
_FLOAT32_POLYNOMIAL = (0.00133813025, 0.00966636852, 0.0555038101, 0.24022349, 0.693147181)


def _look_up(builder: Any, table: list[int], places: Any) -> Any:
    """Return the entries of a table of 16 that the lowest four bits of each lane point at."""
    low, high, lanes = constant(I64, table[:8]), constant(I64, table[8:]), places.type.count
    name, parts = "llvm.x86.avx512.vpermi2var.q.512", []
    for first in range(0, lanes, 8):
        eight = builder.shuffle_vector(places, places, constant(I32, range(first, first + 8)))
        parts.append(emit_call(builder, name, low.type, low, eight, high))
    while len(parts) > 1:
        both = constant(I32, range(2 * parts[0].type.count))
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(a, b, both) for a, b in pairs]
    return parts[0]


@intrinsic
def exp2(_: Any, vector: Any) -> Any:
    """2 to the power of a vector that cannot overflow; exactly zero from -1023, or -127, down."""
    single = vector.kind.element == F32
    real, whole, mantissa, bias = (F32, I32, 23, 127) if single else (F64, I64, 52, 1023)
    b = 4 if AVX512 and not single else 0
    polynomial = _FLOAT32_POLYNOMIAL if single else _POLYNOMIALS[b]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def spread(value: float, kind: Any = real) -> Any:
            return constant(kind, [value] * vector.lanes)

        # Adding this rounds to a multiple of 2^-b, and leaves m, plus the exponent's bias if there
        # is no table to supply it, in the lowest bits.
        rounder = spread(1.5 * 2.0 ** (mantissa - b) + (0 if b else bias))
        power = emit_larger(builder, values[0], spread(-float(bias)))
        rounded = builder.fadd(power, rounder)
        fraction = builder.fsub(power, builder.fsub(rounded, rounder))
        result, *coefficients = map(spread, (*polynomial, 1.0))
        for coefficient in coefficients:
            result = emit_fma(builder, result, fraction, coefficient)
        m = builder.bitcast(rounded, ir.VectorType(whole, vector.lanes))
        scale = builder.shl(m, spread(mantissa - b, whole))
        if b:
            # The shift spills b bits into the mantissa, which the table allows for.
            steps = np.arange(2**b)
            table = (np.exp2(steps / 2**b).view(np.int64) - (steps << (mantissa - b))).tolist()
            scale = builder.add(_look_up(builder, table, m), scale)
        return builder.fmul(result, builder.bitcast(scale, power.type))

    return vector(vector), generate
