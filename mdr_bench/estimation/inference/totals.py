"""Sums over a log's rows that merge across blocks, and give any linear mean with its error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mdr_bench.data.checks import Floats, Ints
from mdr_bench.data.log import Log
from mdr_bench.estimation.folds import scramble
from mdr_bench.kernels import sums

#: Groups that are kept apart. More are pooled at random, which leaves the errors valid.
_MOST_GROUPS = 1 << 17
#: What is left of a sum of squares, relatively, when its terms cancel exactly.
_ROUNDING = 4e-15


@dataclass(frozen=True, eq=False)
class Linear:
    """A number for each row: a constant, plus multiples of some numbered columns."""

    multiples: Mapping[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def __add__(self, other: "Linear | float") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.multiples, self.constant + other)
        both = {k: self.multiples.get(k, 0.0) + x for k, x in other.multiples.items()}
        multiples = {k: x for k, x in {**self.multiples, **both}.items() if x}
        return Linear(multiples, self.constant + other.constant)

    def __mul__(self, factor: float) -> "Linear":
        return Linear({k: x * factor for k, x in self.multiples.items()}, self.constant * factor)

    def __sub__(self, other: "Linear") -> "Linear":
        return self + other * -1.0

    def of(self, columns: Sequence[Floats]) -> Floats:
        """Write it out for some rows."""
        values = np.full(len(columns[0]), self.constant)
        for k, multiple in self.multiples.items():
            values += multiple * columns[k]
        return values


class Columns:
    """Numbers arrays as they are added. The same additions give the same numbers in any block."""

    def __init__(self) -> None:
        self.arrays: list[Floats] = []
        self._products: dict[tuple[int, ...], Linear] = {}
        #: The products' factors are kept, so that no other array takes their identity.
        self._factors: list[Floats | None] = []

    def add(self, array: Floats | None) -> Linear:
        """Return the column, which is zero for None."""
        if array is None:
            return Linear()
        known = [k for k, other in enumerate(self.arrays) if other is array]
        if not known:
            self.arrays.append(array)
        return Linear({known[0] if known else len(self.arrays) - 1: 1.0})

    def product(self, factor: Floats, values: Floats, less: Floats | None) -> Linear:
        """Return the column factor × (values − less)."""
        if (key := (id(factor), id(values), id(less))) not in self._products:
            self._factors += [factor, values, less]
            self._products[key] = self.add(factor * (values if less is None else values - less))
        return self._products[key]


class Ruler(NamedTuple):
    """A centre and a unit for each column, so that products neither overflow nor cancel."""

    centre: Floats
    unit: Floats

    @staticmethod
    def of(columns: Sequence[Floats]) -> "Ruler":
        """Take them from some rows."""
        centre, unit = np.zeros(len(columns)), np.ones(len(columns))
        for k, column in enumerate(columns):
            low, high = float(column.min()), float(column.max())
            if math.isfinite(low) and math.isfinite(high):
                unit[k] = 2.0 ** min(max(math.frexp(max(-low, high))[1], -1000), 1000)
                centre[k] = low if low == high else np.mean(column / unit[k]) * unit[k]
        return Ruler(centre, unit)


@dataclass(frozen=True, eq=False)
class Totals:
    """With y = row weight × [(column − centre) / unit, 1]: the sums of y and of its products."""

    centre: Floats
    unit: Floats
    n_rows: int
    sums: Floats
    products: Floats
    #: For a log with groups: their sorted keys, less `pooled_bits` bits, and each one's sums.
    keys: Ints | None = None
    group_sums: Floats | None = None
    pooled_bits: int = 0

    @staticmethod
    def of(columns: Sequence[Floats], log: Log, ruler: Ruler | None = None) -> "Totals":
        """Sum some rows. They merge with any others that were summed by the same `ruler`."""
        centre, unit = ruler or Ruler.of(columns)
        found = sums.products(columns, centre, unit, log.weight)
        totals = Totals(centre, unit, len(log), *found)
        if log.group is None:
            return totals
        weight = np.ones(len(log)) if log.weight is None else log.weight
        keys, places, bits = _pool(scramble(log.group), 0)
        with np.errstate(invalid="ignore"):
            scaled = ((x - c) / u * weight for x, c, u in zip(columns, centre, unit, strict=True))
            by_group = [np.bincount(places, y) for y in scaled]
        table = np.stack([*by_group, np.bincount(places, weight)])
        return replace(totals, keys=keys, group_sums=table, pooled_bits=bits)

    def __add__(self, other: "Totals") -> "Totals":
        merged = replace(
            self,
            n_rows=self.n_rows + other.n_rows,
            sums=self.sums + other.sums,
            products=self.products + other.products,
        )
        if self.keys is None or other.keys is None:
            return merged
        assert self.group_sums is not None
        assert other.group_sums is not None
        bits = max(self.pooled_bits, other.pooled_bits)
        keys, places, bits = _pool(np.concatenate([self.keys, other.keys]), bits)
        pairs = zip(self.group_sums, other.group_sums, strict=True)
        table = np.stack([np.bincount(places, np.concatenate(pair)) for pair in pairs], dtype=float)
        return replace(merged, keys=keys, group_sums=table, pooled_bits=bits)

    @property
    def n_groups(self) -> int:
        """How many independent units there are: groups, or else rows."""
        return self.n_rows if self.keys is None else len(self.keys)

    @property
    def effective_rows(self) -> float:
        """How many equally weighted rows are worth as much."""
        return float(self.sums[-1] ** 2 / self.products[-1, -1])

    @property
    def freedom(self) -> float:
        """Degrees of freedom of an error: Satterthwaite's, were each group's rows all alike."""
        if self.group_sums is None:
            return self.n_rows - 1.0
        squares = (self.group_sums[-1] / self.sums[-1]) ** 2
        return max(float(squares.sum() ** 2 / (squares @ squares)) - 1, min(len(squares) - 1, 1))

    def mean(self, linear: Linear) -> float:
        """Return the weighted mean over the rows."""
        means = self.centre + self.unit * (self.sums[:-1] / self.sums[-1])
        return linear.constant + sum(x * float(means[k]) for k, x in linear.multiples.items())

    def stderr(self, linear: Linear) -> float:
        """Return the mean's standard error, by the delta method and from the groups' sums."""
        if self.group_sums is None or self.n_groups < 2:
            return self.row_stderr(linear) if self.n_groups > 1 else math.nan
        used, direction, size = self._direction(linear)
        # A group pulls the mean towards itself, which hides its own share of its deviation.
        kept = np.maximum(1 - self.group_sums[-1] / self.sums[-1], np.finfo(float).eps)
        squares = np.sum((direction @ self.group_sums[used]) ** 2 / kept)
        return size * math.sqrt(squares) / float(self.sums[-1])

    def row_stderr(self, linear: Linear) -> float:
        """Return what the standard error would be if the rows were independent."""
        used, direction, size = self._direction(linear)
        products = self.products[np.ix_(used, used)]
        squares = float(direction @ products @ direction)
        if squares < _ROUNDING * (direction**2 @ products.diagonal()):
            return 0.0
        squares *= self.n_rows / max(self.n_rows - 1, 1)
        return size * math.sqrt(squares) / float(self.sums[-1])

    def covariance(self, j: int, k: int) -> float:
        """Return that of two columns, each in its own unit, as it enters their means' errors."""
        a, b = (np.array([1, -self.sums[i] / self.sums[-1]]) for i in (j, k))
        return float(a @ self.products[np.ix_([j, -1], [k, -1])] @ b / self.products[-1, -1])

    def _direction(self, linear: Linear) -> tuple[list[int], Floats, float]:
        """Return the entries of y that make up a row's deviation, their multiples, and a scale."""
        used = list(linear.multiples)
        multiples = np.array(list(linear.multiples.values())) * self.unit[used]
        size = float(np.abs(multiples).max(initial=0.0)) or 1.0
        multiples /= size
        return [*used, -1], np.append(multiples, -multiples @ self.sums[used] / self.sums[-1]), size


def _pool(keys: Ints, bits: int) -> tuple[Ints, Ints, int]:
    """Clear the keys' low bits, at least `bits`, until few enough differ; number what is left."""
    distinct, places = np.unique(keys >> bits << bits, return_inverse=True)
    if len(distinct) <= _MOST_GROUPS:
        return distinct, places, bits
    bits = 64 - _MOST_GROUPS.bit_length() + 1
    distinct, merged = np.unique(distinct >> bits << bits, return_inverse=True)
    return distinct, merged[places], bits
