"""When importance weights can be trusted."""

import math

from mdr_bench.data.checks import Floats
from mdr_bench.kernels.sums import moments

#: The usual minimum for a mean to be near normal, applied to effective rows.
ENOUGH_ROWS = 30


def effective_size(weights: Floats) -> float:
    """Return (Σw)² / Σw²: how many equally weighted rows would be worth as much."""
    mean, deviation, _ = moments(weights)
    return len(weights) / (1 + (deviation / mean) ** 2) if mean > 0 else 0.0


def is_unbalanced(weights: Floats) -> bool:
    """Whether the mean weight is further from 1, its expectation, than chance allows."""
    mean, deviation, _ = moments(weights)
    return abs(mean - 1) > max(4 * deviation / math.sqrt(len(weights)), 0.01)


def is_reliable(weights: Floats) -> bool:
    """Whether the weights spread over enough rows, and cover what the target does."""
    return effective_size(weights) >= ENOUGH_ROWS and not is_unbalanced(weights)
