"""The one place that starts threads.

Kernels are serial and release the GIL. Work is cut into blocks whose results do not depend on who
runs them, and threads live for one call only, so there is no pool to share or to lose in a fork.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from mdr_bench.kernels import cgroups

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_VARIABLES = ("MDR_BENCH_THREADS", "NUMBA_NUM_THREADS")
_cap: int | None = None
_worker = threading.local()


def set_threads(n_threads: int | None) -> int | None:
    """Cap the number of threads that one call may use. Results do not depend on it.

    Parameters
    ----------
    n_threads
        At least 1, or None for the default: ``MDR_BENCH_THREADS`` or ``NUMBA_NUM_THREADS`` if set,
        else every core that the process may run on, up to its container's CPU quota.

    Returns
    -------
    The previous cap, to restore it with.

    Examples
    --------
    >>> previous = set_threads(1)
    >>> set_threads(previous)
    1
    """
    global _cap
    if n_threads is not None and not (hasattr(n_threads, "__index__") and n_threads >= 1):
        raise ValueError(f"n_threads must be a whole number, at least 1, not {n_threads!r}")
    previous, _cap = _cap, n_threads
    return previous


def thread_count() -> int:
    """Return how many threads a call made here and now may use."""
    if hasattr(_worker, "cancelled"):
        return 1
    if _cap is not None:
        return _cap
    for variable in _VARIABLES:
        if text := os.environ.get(variable, "").strip():
            if not text.isdecimal() or int(text) < 1:
                raise ValueError(f"{variable} must be a whole number, at least 1, not {text!r}")
            return int(text)
    return usable_cores()


def usable_cores() -> int:
    """Return the cores that this process may run on, or its CPU quota, rounded up, if lower."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas(int(time.monotonic()))])


@lru_cache(maxsize=1)
def _quotas(second: int) -> list[int]:
    """Read the quotas at most once a second: they can change, but every loop asks."""
    return [math.ceil(quota) for quota in cgroups.cpu_quotas()]


def blocks(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `size`."""
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def checkpoint() -> None:
    """End a worker's task here if its caller has been interrupted."""
    if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
        raise KeyboardInterrupt


def for_each(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map `task` over `items` on threads. Of several errors, the earliest item's is raised."""
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    queue, cancelled = iter(range(len(items))), threading.Event()

    def drain() -> None:
        while not errors and (position := next(queue, None)) is not None:
            try:
                checkpoint()
                results[position] = task(items[position])
            except BaseException as error:
                errors[position] = error

    def work() -> None:
        _worker.cancelled = cancelled
        drain()

    if (count := min(thread_count(), len(items))) <= 1:
        drain()
    else:
        workers = [threading.Thread(target=work, daemon=True) for _ in range(count)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                while worker.is_alive():
                    worker.join(0.2)
        finally:
            cancelled.set()
    if errors:
        raise errors[min(errors)]
    return results


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> Any:
    """Find the native thread pools, again only after something new has been imported."""
    return ThreadpoolController()


class _SerialBlas:
    """BLAS has one setting a process, so the first caller in sets it and the last out restores."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limiter = _libraries(len(sys.modules)).limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.reset)


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Keep BLAS, and this thread's OpenMP, to one thread.

    Their own threading would change the last bits of results, ignore the user's cap, and hang in a
    forked child.
    """
    openmp = _libraries(len(sys.modules)).select(user_api="openmp")
    with _serial_blas, openmp.limit(limits=1):
        yield
