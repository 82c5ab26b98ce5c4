"""How loops are compiled, and how they share the cores."""

import os
import re
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numba
from threadpoolctl import ThreadpoolController

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from visitwise\.([\w.]+) import", re.MULTILINE)

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")
_WORKER = "visitwise-worker"
_reserved = ContextVar("reserved", default=0)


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
        function.__qualname__ += _sources_digest(Path(function.__code__.co_filename))
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in is writable
            return numba.njit(**options)(function)

    return compile_lazily


@cache
def _sources_digest(path: Path) -> str:
    """Fingerprint a kernel's file and all that it imports from the package, however indirectly.

    The fingerprint is part of the cache's name. numba itself watches only the kernel's own file, and unpickles
    an old index before it sees that it is stale, which fails if a class has since been renamed.
    """
    digest = 0
    seen = set()
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in seen:
            seen.add(file)
            with suppress(OSError):  # a frozen program has no sources, and is never upgraded in place
                source = file.read_bytes()
                digest = zlib.crc32(source, digest)
                names = [name.decode().split(".") for name in _IMPORT.findall(source)]
                waiting += [_PACKAGE.joinpath(*parts).with_suffix(".py") for parts in names]
    return f"_{digest:08x}"


def thread_count() -> int:
    """Count the cores that this call may use: one inside a parallel search, else all that are allowed."""
    backend, _ = joblib.parallel.get_active_backend()
    if backend.nesting_level or threading.current_thread().name.startswith(_WORKER):
        return 1
    if reserved := _reserved.get():
        return reserved
    limits = [_cores(), *(pool.num_threads for pool in _thread_pools().lib_controllers)]
    # OpenMP read this when it was loaded, but it may have been set since. It can list one limit for each nesting level.
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdigit():
        limits.append(int(outermost))
    return max(1, min(limit for limit in limits if limit is not None))


@contextmanager
def reserve_cores() -> Iterator[None]:
    """Keep the cores for `map_threads` during a search: BLAS's threads would spin on them after each small product."""
    token = _reserved.set(thread_count())
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _reserved.reset(token)


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` in order, on threads when there is enough work.

    Cut the work by its size, never by the cores, so that results do not depend on the machine.
    """
    n_threads = thread_count() if len(items) > 3 else 1
    if n_threads == 1:
        yield from map(function, items)
        return
    # joblib looks for results every 10 ms, which is as long as many of these calls take.
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(n_threads, _WORKER) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * n_threads:  # results that wait take memory
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def map_jobs(function: Callable[..., Result], arguments: Iterable[tuple[Any, ...]]) -> Iterator[Result]:
    """Yield the results of independent fits in order, from the user's joblib backend or else from threads."""
    backend, n_jobs = joblib.parallel.get_active_backend()
    if backend.nesting_level or (n_jobs in (None, 1) and isinstance(backend, joblib.parallel.LokyBackend)):
        run = joblib.Parallel(thread_count(), backend="threading", return_as="generator")
    else:
        run = joblib.Parallel(n_jobs or -1)
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield from run(joblib.delayed(function)(*own) for own in arguments)


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
