"""The one place that sets Numba's options."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.serialize import dumps
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: it would delete NaN checks and let sums be reordered. No parallel: its thread pools
# survive neither concurrent calls nor fork. `threads.for_each` runs serial kernels side by side.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
AVX512 = "+avx512f" in _CPU_FEATURES.split(",")


def _fingerprint() -> str:
    """Hash what decides the machine code: Numba's cache files are told apart only by their name."""
    processor = config.CPU_NAME or get_host_cpu_name(), _CPU_FEATURES
    digest = hashlib.sha256(repr((config.BOUNDSCHECK, processor, numba.__version__)).encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_FINGERPRINT = _fingerprint()


class _Checksummed(CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, so it must never be loaded."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        payload = dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, payload = stored
        intact = hashlib.sha256(payload).digest() == digest
        return super().rebuild(context, pickle.loads(payload)) if intact else None


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache whose every failure costs only a compilation."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save at once can give one file to two signatures.
        return compiled if compiled and compiled.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: _Function) -> _Function:
    """Compile an entry point on first use, and keep it on disk if there is anywhere to write."""
    function.__qualname__ += f"_{_FINGERPRINT}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        # Numba has no public way to choose the cache.
        dispatcher._cache = _Cache(function)  # noqa: SLF001, RUF100
    return cast(_Function, dispatcher)


def helper(function: _Function) -> _Function:
    """Compile a piece of a kernel into each of its callers."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(**options, **_OPTIONS)(function))
