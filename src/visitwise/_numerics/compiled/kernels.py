"""How loops are compiled, and how they share the cores."""

import multiprocessing
import os
import re
import sys
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numba
from numba.core import event
from numba.core.caching import FunctionCache
from threadpoolctl import ThreadpoolController

from visitwise._numerics.compiled.workers import Task, bring_home

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from visitwise\.([\w.]+) import", re.MULTILINE)

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")
_NOTICE = "visitwise is compiling its loops for this machine, which takes up to 20 s. Later runs reuse them."
_WORKER = "visitwise-worker"
_most_threads: ContextVar[int | None] = ContextVar("most_threads", default=None)
_blas_turn = threading.RLock()
_users_limits: dict[Any, int] = {}  # of the BLAS libraries that `limit_threads` now holds lower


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
        compiled = numba.njit(**options)(function)
        with suppress(RuntimeError):  # no folder to cache in is writable
            compiled._cache = _OptionalCache(function)  # as cache=True does
        return compiled

    return compile_lazily


class _OptionalCache(FunctionCache):
    """numba's cache, except that a full, lost or damaged folder only means compiling again."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            with suppress(OSError):
                self.flush()  # the index is damaged, or names a file that was not written


class _Notice(event.Listener):
    """Tells a person who is watching why the first call takes long. Logs and pipes get nothing."""

    given = False

    def on_start(self, started: Any) -> None:
        """Give the line, if one of the package's kernels is the first to be compiled."""
        if self.given or not started.data["dispatcher"].py_func.__module__.startswith("visitwise."):
            return
        self.given = True
        # A search's workers share a terminal, so the first speaks for all.
        speaks = re.fullmatch(r"MainProcess|.*-1", multiprocessing.current_process().name)
        with suppress(AttributeError, ValueError, OSError):  # stderr may be missing or closed
            if speaks and ("ipykernel" in sys.modules or sys.stderr.isatty()):
                print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """Say nothing."""


event.register("numba:compile", _Notice())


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
    limits = [_cores(), _most_threads.get()]
    limits += [_users_limits.get(pool) or pool.num_threads for pool in _thread_pools()]
    # OpenMP read this when it was loaded, but it may have been set since. It can list one limit for each nesting level.
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdigit():
        limits.append(int(outermost))
    return max(1, min(limit for limit in limits if limit is not None))


@contextmanager
def limit_threads(n_jobs: int | None = None, *, blas: int | None = None) -> Iterator[None]:
    """Let this thread's work use at most `n_jobs` threads, counted as joblib does, and BLAS at most `blas`.

    No limit is ever raised. Calls may nest, and may overlap on threads. BLAS's limit may be the whole process's, and
    two threads would restore each other's, so only the first to come changes it, until it leaves.
    """
    with ExitStack() as stack:
        if n_jobs is not None:
            most = min(joblib.effective_n_jobs(n_jobs), _most_threads.get() or _cores())
            stack.callback(_most_threads.reset, _most_threads.set(most))
            blas = min(blas or most, most)
        if blas is not None and _blas_turn.acquire(blocking=False):
            stack.callback(_blas_turn.release)
            _lower_blas(stack, blas)
        yield


def reserve_cores() -> Any:
    """Keep the cores for `map_threads` during a search: BLAS's threads would spin on them after each small product."""
    return limit_threads(blas=1)


def _lower_blas(stack: ExitStack, n_threads: int) -> None:
    for pool in _thread_pools():
        if pool.user_api == "blas" and (found := pool.num_threads or 0) > n_threads:
            if pool not in _users_limits:
                _users_limits[pool] = found
                stack.callback(_users_limits.pop, pool)
            stack.callback(pool.set_num_threads, found)
            pool.set_num_threads(n_threads)


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` in order, on threads when there is enough work.

    Cut the work by its size, never by the cores, so that results do not depend on the machine.
    """
    n_threads = thread_count() if len(items) > 3 else 1
    if n_threads == 1:
        yield from map(function, items)
        return
    # joblib looks for results every 10 ms, which is as long as many of these calls take.
    with reserve_cores(), ThreadPoolExecutor(n_threads, _WORKER) as pool:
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
    with reserve_cores():
        if backend.nesting_level or (
            n_jobs in (None, 1) and isinstance(backend, joblib.parallel.LokyBackend)
        ):
            run = joblib.Parallel(thread_count(), backend="threading", return_as="generator")
            yield from run(joblib.delayed(function)(*own) for own in arguments)
        else:
            task = joblib.delayed(Task(function))
            yield from bring_home(joblib.Parallel(n_jobs or -1)(task(*own) for own in arguments))


def on_new_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call code that uses OpenMP in a way that survives a fork.

    GNU OpenMP keeps a team for each thread that has used it. In a forked child that team is gone, and the thread would
    wait for it for ever. A new thread inherits no team, and leaves none behind.
    """
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    # An executor would refuse work once the main thread has ended, and would hold up an interrupt.
    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join()
    return outcome.result()


@cache
def _cores() -> int:
    return joblib.cpu_count()


@cache
def _thread_pools() -> list[Any]:
    return ThreadpoolController().lib_controllers
