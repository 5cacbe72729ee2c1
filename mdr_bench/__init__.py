"""Off-policy evaluation for very large action spaces.

Names are loaded on first use, so that importing the package and ``mdr-bench --help`` are instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdr_bench.data.log import Log as Log

__version__ = "0.1.0"

_HOMES = {
    "Log": "data.log",
}
_MODULES = ("exact", "testing")
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, "exact", "__version__"])
