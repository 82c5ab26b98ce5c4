"""Refuse a result that cannot fit in memory before any work is done."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_values: float, what: str, advice: str) -> None:
    """Raise a MemoryError if `n_values` double-precision numbers exceed the memory that this process may have."""
    needed = 8.0 * n_values
    limit = _memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this process can have {limit / 1e9:,.1f} GB. {advice}"
        )


def _memory_limit() -> float:
    process = psutil.Process()
    cap = (
        process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    )  # as `ulimit -v` sets it
    return min(_installed_memory(), cap - process.memory_info().vms) if cap > 0 else _installed_memory()


@cache
def _installed_memory() -> float:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
