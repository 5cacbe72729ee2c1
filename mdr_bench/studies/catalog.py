"""The built-in studies, and the settings that any study can sweep or fix."""

import dataclasses
import difflib
import typing
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mdr_bench.data import checks
from mdr_bench.worlds.labels import LabelWorld
from mdr_bench.worlds.simulator import Simulator

PAPER_STUDIES = (
    "n_actions",
    "n_samples",
    "reward_std",
    "beta",
    "epsilon",
    "deficient_actions",
    "categories",
    "embedding_dims",
)
STUDIES = (*PAPER_STUDIES, "direct_effect", "hidden_dims", "nonlinearity")
_MAY_BE_ZERO = ("deficient_actions", "hidden_dims", "seed")
WORLDS: dict[str, Any] = {"simulator": Simulator, "labels": LabelWorld}


class Setting(NamedTuple):
    """A setting's type (bool, int or float) and default."""

    kind: type
    default: float | None


def settings_of(world: str) -> dict[str, Setting]:
    """Return the log's size and every numeric field of a world."""
    hints = typing.get_type_hints(WORLDS[world])
    settings = {"n_samples": Setting(int, 10_000)}
    for field in dataclasses.fields(WORLDS[world]):
        for kind in (bool, int, float):
            if hints[field.name] in (kind, kind | None):
                settings[field.name] = Setting(kind, typing.cast(float, field.default))
    return settings


def default_values(world: str, setting: str, fixed: Mapping[str, Any]) -> Iterable[float]:
    """Return the values that a sweep takes unless others are given."""
    quarters = (0, 0.25, 0.5, 0.75, 1)
    values: dict[str, Iterable[float]] = {
        "beta": (-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3),
        "epsilon": (0, 0.2, 0.4, 0.6, 0.8, 1),
        "seed": range(5),
    }
    if world == "labels":
        values |= {"n_samples": (1000, 3000, 10_000, 30_000), "beta": (-1, -0.5, 0, 0.5, 1)}
    else:
        # Sweeps that another setting bounds follow it, so that `all` can be run on any world.
        actions, dims = fixed.get("n_actions", 0), fixed.get("embedding_dims", 0)
        values |= {
            "n_actions": range(500, 2501, 500),
            "n_samples": range(5000, 30_001, 5000),
            "reward_std": range(1, 7),
            "deficient_actions": {actions * tenths // 10 for tenths in (0, 1, 3, 5, 7, 9)},
            "categories": range(5, 31, 5),
            "embedding_dims": [fixed.get("hidden_dims", 0) + dims for dims in range(1, 11)],
            "direct_effect": quarters,
            "hidden_dims": range(max(dims, 1)),
            "nonlinearity": quarters,
            "binary_rewards": (False, True),
        }
    if setting not in values:
        raise ValueError(f"{setting} has no default values: give them with --values")
    return values[setting]


def typed(name: str, kind: type, value: object) -> Any:
    """Return a value as its setting's type, so that 1e3 and 1000 are one point of a study.

    >>> typed("n_actions", int, 1e3), typed("beta", float, -1), typed("binary_rewards", bool, 1)
    (1000, -1.0, True)
    """
    if kind is bool:
        if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
            raise ValueError(f"{name} must be true or false, not {value!r}")
        return bool(value)
    if kind is int:
        whole = checks.whole(name, value, 0 if name in _MAY_BE_ZERO else 1)
        if whole >= 2**63:
            raise ValueError(f"{name} is too large: {value!r}")
        return whole
    # Adding zero turns -0.0 into 0.0.
    return checks.real(name, value) + 0.0


def listed(items: Any, name: str) -> list[Any]:
    """Return one item or several as a list, which must not be empty."""
    found = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    if not found:
        raise ValueError(f"{name} is empty")
    return found


def unknown(what: str, name: object, known: Iterable[str]) -> ValueError:
    """Return the error for a name that is not one of `known`."""
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return ValueError(f"there is no {what} {name!r}.{hint} Choose from: {', '.join(known)}")
