"""Refuse what cannot fit in memory, before any of it is allocated."""

import psutil

from mdr_bench.kernels import cgroups

_TRIVIAL = 1 << 26


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than there is."""


def available_memory() -> int:
    """Return the bytes that this process can still use, under any container or address limit."""
    process = psutil.Process()
    used = process.memory_info()
    private = used.rss - getattr(used, "shared", 0)
    room = [int(psutil.virtual_memory().available), *cgroups.memory_left(private)]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(0, min(room))


def require_memory(n_bytes: float, what: str) -> None:
    """Raise, with both sizes, unless `n_bytes` are free."""
    if n_bytes > _TRIVIAL and n_bytes > (free := available_memory()):
        raise TooLargeError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB are available"
        )
