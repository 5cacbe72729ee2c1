"""Refuse what cannot fit in memory, before any of it is allocated."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_TRIVIAL = 1 << 26


class TooLargeError(MemoryError, ValueError):
    """A request needs more memory than there is."""


def available_memory() -> int:
    """Return the bytes that this process can still use, under any container or address limit."""
    process = psutil.Process()
    used = process.memory_info()
    room = [int(psutil.virtual_memory().available)]
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            room.append(int(path.read_text()) - used.rss)
        except (OSError, ValueError):
            continue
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
