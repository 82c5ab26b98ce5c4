"""How loops are compiled, and how they share the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

import joblib
import numba
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")


def kernel(*, exact: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """Compile a loop on first use, cache it on disk, and let it run without the GIL.

    Sums may be reordered for vector instructions unless `exact`; NaN and infinity keep their meaning.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False if exact else {"contract", "reassoc", "nsz", "arcp"},
        "inline": "always" if inline else "never",
    }

    def compile_lazily(function: Function) -> Function:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in is writable
            return numba.njit(**options)(function)

    return compile_lazily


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
