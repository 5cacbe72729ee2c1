"""What `evaluate` returns."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mdr_bench.data.checks import Floats, frozen
from mdr_bench.data.log import Log
from mdr_bench.estimation.diagnostics.measurements import Diagnostics
from mdr_bench.estimation.inference import summarise


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One estimator's answer. Subtract two from the same log for their paired difference.

    Attributes
    ----------
    name
        The estimator's.
    value
        The mean of `scores`; NaN, with a warning, if the estimate is undefined.
    stderr
        The standard error of that mean.
    interval
        (low, high) at confidence `level`. It allows for noise, not for what `warnings` describe.
    scores
        (n,) one for each row of the log.
    warnings
        Reasons not to believe the interval, and what to try.
    choice
        What an estimator that tunes itself chose, and why; otherwise None.

    Examples
    --------
    >>> import mdr_bench as mb
    >>> log = mb.Log(action=[0, 1] * 50, reward=[1.0, 3.0] * 50, propensity=[0.5] * 100)
    >>> result = mb.evaluate(log, target=[0.25, 0.75], estimators=["ips"])
    >>> (result["ips"] - result.logged).value
    0.5
    """

    name: str
    value: float
    stderr: float
    interval: tuple[float, float]
    level: float
    scores: Floats
    warnings: tuple[str, ...]
    choice: str | None
    _log: Log
    #: How far `value` was moved from the centre of `interval` by a choice made on the same data.
    _shift: float = field(default=0.0)

    def __sub__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        mine, theirs = self._log, other._log
        if mine is not theirs and not (
            np.array_equal(mine.action, theirs.action)
            and np.array_equal(mine.reward, theirs.reward)
        ):
            raise ValueError("a paired difference needs two estimates from the same log")
        if self.level != other.level:
            raise ValueError(f"the estimates differ in level: {self.level} and {other.level}")
        shift = self._shift - other._shift
        warnings = tuple(dict.fromkeys(self.warnings + other.warnings))
        scores = self.scores - other.scores - shift
        return estimate(
            f"{self.name} - {other.name}", scores, mine, self.level, warnings, shift=shift
        )

    def _cells(self) -> tuple[str, ...]:
        low, high = self.interval
        return self.name, f"{self.value:.5g}", f"{self.stderr:.2g}", f"[{low:.5g}, {high:.5g}]"

    def __repr__(self) -> str:
        name, value, stderr, interval = self._cells()
        head = f"{name}: {value} ± {stderr}, {100 * self.level:g}% interval {interval}"
        return "\n".join([head, *(f"  {note}" for note in self._notes())])

    def _notes(self) -> list[str]:
        chosen = [] if self.choice is None else [self.choice]
        return chosen + [f"Warning: {warning}" for warning in self.warnings]


def estimate(
    name: str,
    scores: Floats,
    log: Log,
    level: float,
    warnings: tuple[str, ...] = (),
    *,
    choice: str | None = None,
    shift: float = 0.0,
    effective_trials: float | None = None,
) -> Estimate:
    """Summarise scores. A `shift` moves the value, and the interval stretches to keep it inside."""
    value, stderr, (low, high) = summarise(scores, level, effective_trials)
    if shift:
        value, scores = value + shift, scores + shift
        low, high = min(low, value - stderr), max(high, value + stderr)
    if effective_trials is not None and 0 <= value <= 1:
        # A rate cannot lie outside [0, 1], so that part of the interval covers nothing.
        low, high = max(low, 0.0), min(high, 1.0)
    return Estimate(
        name, value, stderr, (low, high), level, frozen(scores), warnings, choice, log, shift
    )


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, Estimate]):
    """A mapping from estimator names to their `Estimate`, in the order asked for.

    Attributes
    ----------
    diagnostics
        The weights' health, support, model fit, and the test for a direct effect.
    logged
        The log's own mean reward, as an `Estimate`, to subtract from the others.
    weights
        The (n,) weights that were available, under ``"action"`` and ``"marginal"``.
    """

    _estimates: dict[str, Estimate]
    diagnostics: Diagnostics
    logged: Estimate
    weights: dict[str, Floats]

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._estimates:
            raise KeyError(f"{name!r} was not estimated; there are {', '.join(self._estimates)}")
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def _table(self) -> list[tuple[str, ...]]:
        header = "estimator", "value", "stderr", f"{100 * self.logged.level:g}% interval"
        return [header, *(each._cells() for each in self.values())]

    def _notes(self) -> list[str]:
        owners: dict[str, list[str]] = {}
        for each in self.values():
            for note in each._notes():
                owners.setdefault(note, []).append(each.name)
        return [f"{', '.join(names)}: {note}" for note, names in owners.items()]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        def tags(tag: str, texts: tuple[str, ...] | list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *rows = self._table()
        body = "".join(f"<tr>{tags('td', row)}</tr>" for row in rows)
        notes = tags("li", self._notes())
        return f"<table><tr>{tags('th', header)}</tr>{body}</table><ul>{notes}</ul>"
