"""How loops are compiled, and how they share the cores."""

import os
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(
    *, exact: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Function], Function]:
    """Compile a loop on first use, cache it on disk, and let it run without the GIL.

    Sums may be reordered for vector instructions unless `exact`; NaN and infinity keep their meaning.
    A kernel that never `allocates` skips the reference counts of its arrays, which dominate small steps.
    If it is also `inline`, only other kernels may call it: its entry from Python is not compiled.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False if exact else {"contract", "reassoc", "nsz", "arcp"},
        "forceinline": inline,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": inline and not allocates,
        "_nrt": allocates,
    }

    def compile_lazily(function: Function) -> Function:
        function.__qualname__ += _callees_digest(function)
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in is writable
            return numba.njit(**options)(function)

    return compile_lazily


def _callees_digest(function: Callable[..., Any]) -> str:
    """Fingerprint the other files that a kernel is compiled from, for the name of its cache.

    numba watches only the kernel's own file, so an upgrade could otherwise leave old code running.
    """
    imported = function.__globals__.values()
    modules = {value.__module__ for value in imported if type(value).__module__.startswith("numba.")}
    digest = 0
    for name in sorted({__name__, *modules} - {function.__module__}):
        with suppress(OSError, KeyError):  # a frozen program has no sources, and is never upgraded in place
            digest = zlib.crc32(Path(sys.modules[name].__file__ or "").read_bytes(), digest)
    return f"_{digest:08x}"


def thread_count() -> int:
    """Count the cores that this call may use: one inside a parallel search, else all that are allowed."""
    backend, _ = joblib.parallel.get_active_backend()
    if backend.nesting_level:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(_cores(), int(limit))) if limit.isdigit() else _cores()


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` in order, on joblib's threads when there is enough work.

    Cut the work by its size, never by the cores, so that results do not depend on the machine.
    """
    n_threads = thread_count() if len(items) > 3 else 1
    if n_threads == 1:
        yield from map(function, items)
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        run = joblib.Parallel(n_threads, backend="threading", return_as="generator")
        yield from run(joblib.delayed(function)(item) for item in items)


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
