"""The estimators. To add one, write its formula here and give it a line in `_BUILT_IN`."""

import difflib
import importlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from mdr_bench.data import checks
from mdr_bench.data.log import Log
from mdr_bench.estimation.estimators.auto import auto
from mdr_bench.estimation.estimators.offcem import offcem
from mdr_bench.estimation.estimators.slope import tune_dimensions, tune_threshold
from mdr_bench.estimation.formula import Formula
from mdr_bench.estimation.terms import Terms

_MODEL_ONLY = (
    "DM trusts the reward model entirely: its interval ignores the model's error and is usually "
    "far too narrow. Compare with mdr or dr."
)


def dm(t: Terms) -> Formula:
    """b(x)."""
    return Formula(t.reward, t.baseline, warnings=(_MODEL_ONLY,))


def ips(t: Terms) -> Formula:
    """w(x,a) r."""
    return Formula(t.reward, weight=t.action_weight, over="actions")


def dr(t: Terms) -> Formula:
    """b(x) + w(x,a) (r − q̂(x,a))."""
    return replace(ips(t), baseline=t.baseline, prediction=t.at_action)


def mips(t: Terms) -> Formula:
    """w(x,e) r."""
    return Formula(t.reward, weight=t.marginal_weight, over="embeddings")


def mdr(t: Terms) -> Formula:
    """b(x) + w(x,e) (r − q̂(x,a,e))."""
    return replace(mips(t), baseline=t.baseline, prediction=t.at_embedding)


def _normalised(estimator: Callable[[Terms], Formula]) -> Callable[[Terms], Formula]:
    return lambda t: replace(estimator(t), normalised=True)


def switch_dr(t: Terms, threshold: float | None = None) -> Formula:
    """DR with the weight w·1[w ≤ λ]."""
    w = t.action_weight
    if threshold is None:
        return tune_threshold(partial(switch_dr, t), w, power=1)
    return replace(dr(t), weight=w * (w <= threshold), unshrunk=w)


def dros(t: Terms, threshold: float | None = None) -> Formula:
    """DR with the weight w·λ / (w² + λ)."""
    w = t.action_weight
    if threshold is None:
        return tune_threshold(partial(dros, t), w, power=2)
    with np.errstate(over="ignore"):
        shrunk = w / (1 + (w / math.sqrt(threshold)) ** 2) if threshold else 0 * w
    return replace(dr(t), weight=shrunk, unshrunk=w)


def mips_slope(t: Terms) -> Formula:
    """MIPS over the embedding dimensions that SLOPE chooses."""
    return tune_dimensions(t, Formula(t.reward, over="embeddings"))


def mdr_slope(t: Terms) -> Formula:
    """MDR weighted over the dimensions that SLOPE chooses. The model still sees them all."""
    terms = Formula(t.reward, t.baseline, prediction=t.at_embedding, over="embeddings")
    return tune_dimensions(t, terms)


_BUILT_IN: dict[str, Callable[..., Formula]] = {
    "dm": dm,
    "ips": ips,
    "dr": dr,
    "mips": mips,
    "mdr": mdr,
    "snips": _normalised(ips),
    "sndr": _normalised(dr),
    "snmips": _normalised(mips),
    "snmdr": _normalised(mdr),
    "switch-dr": switch_dr,
    "dros": dros,
    "offcem": offcem,
    "mips-slope": mips_slope,
    "mdr-slope": mdr_slope,
    "auto": auto,
}
_THRESHOLDED = ("switch-dr", "dros")
NAMES = tuple(_BUILT_IN)
PAPER = ("dm", "ips", "dr", "mips", "mdr")


class Estimator(NamedTuple):
    """An estimator, under the name that results give it."""

    name: str
    formula: Callable[[Terms], Formula]


def default_estimators(log: Log, behavior: object, embedding: object) -> list[str]:
    """Return those of the paper's five that the inputs allow."""
    by_action = ["ips", "dr"] if behavior is not None or log.propensity is not None else []
    return ["dm", *by_action, *([] if embedding is None else ["mips", "mdr"])]


def resolve(spec: Any) -> Estimator:
    """Interpret a name, ``name:λ``, ``package.module:function``, or a function."""
    if callable(spec):
        return _custom(getattr(spec, "__name__", type(spec).__name__), spec)
    if not isinstance(spec, str):
        raise ValueError(f"estimators must be names or functions, not {spec!r}")
    name = spec.strip()
    head, colon, tail = name.partition(":")
    if not colon and name.lower() in _BUILT_IN:
        return Estimator(name.lower(), _BUILT_IN[name.lower()])
    if colon and head.lower() in _THRESHOLDED:
        try:
            threshold = float(tail)
        except ValueError:
            threshold = math.nan
        if not threshold >= 0:
            raise ValueError(f"estimators: the λ of {name!r} must be a number, at least 0")
        return Estimator(name.lower(), partial(_BUILT_IN[head.lower()], threshold=threshold))
    if colon and all(part.isidentifier() for part in (*head.split("."), *tail.split("."))):
        try:
            function = reduce(getattr, tail.split("."), importlib.import_module(head))
        except (ImportError, AttributeError) as error:
            raise ValueError(f"estimators: cannot load {name!r}: {error}") from None
        if not callable(function):
            raise ValueError(f"estimators: {name!r} is not a function")
        return _custom(name, function)
    guess = "".join(f" (did you mean {m}?)" for m in difflib.get_close_matches(name, NAMES, 1))
    raise ValueError(
        f"estimators: {name!r} is unknown{guess}; there are {', '.join(NAMES)}, "
        "and package.module:function for your own"
    )


def _custom(name: str, function: Callable[[Terms], Any]) -> Estimator:
    def formula(t: Terms) -> Formula:
        label = f"the scores that {name} returned"
        scores = checks.numbers(label, function(t), "(n,)", 1).astype(np.float64)
        checks.same_length(label, len(scores), len(t.log), "log")
        return Formula(t.reward, baseline=scores)

    return Estimator(name, formula)
