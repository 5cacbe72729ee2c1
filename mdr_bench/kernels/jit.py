"""The one place that sets Numba's options."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it would delete NaN checks and let sums be reordered. No parallel: its thread pools
# survive neither concurrent calls nor fork. `threads.for_each` runs serial kernels side by side.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def _fingerprint() -> str:
    digest = hashlib.sha256(repr(numba.config.BOUNDSCHECK).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_FINGERPRINT = _fingerprint()


def kernel(function: _Function) -> _Function:
    """Compile an entry point on first use, and keep it on disk if there is anywhere to write."""
    # Numba's cache ignores compile options and callees in other files, but it does go by name.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def helper(function: _Function) -> _Function:
    """Compile a piece of a kernel into each of its callers."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options, **_OPTIONS)(function))
