"""Run a task on any worker, and bring its warnings home."""

import copy
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

from sklearn import config_context, get_config

Result = TypeVar("Result")


class Task(Generic[Result]):
    """A function that runs under its maker's scikit-learn configuration, and returns its warnings with its result.

    Use it with joblib's own `Parallel`. scikit-learn's resets the warning filters around each task, which on threads
    loses other tasks' warnings.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self.function = function
        self.config = get_config()
        self.__name__ = getattr(function, "__name__", "task")  # Dask's dashboard shows it

    def __call__(self, *arguments: Any) -> tuple[Result, list[Warning]]:
        """Give the result, and the warnings."""
        with config_context(**self.config), collect_warnings() as caught:
            result = self.function(*arguments)
        return result, [_portable(warning) for warning in caught]


def bring_home(
    outcomes: Iterable[tuple[Result, list[Warning]]], warn: Callable[[Any], None] = warnings.warn
) -> Iterator[Result]:
    """Yield the results of some `Task`s, and give each distinct warning of theirs once, under the caller's filters."""
    seen = set()
    for result, caught in outcomes:
        for warning in caught:
            if (key := (type(warning), str(warning))) not in seen:
                seen.add(key)
                warn(warning)
        yield result


def _portable(warning: Warning) -> Warning:
    """A warning whose class wants arguments of its own cannot be unpickled, so it travels as its built-in base."""
    try:
        return copy.copy(warning)
    except TypeError:
        builtin = next(kind for kind in type(warning).__mro__ if kind.__module__ == "builtins")
        return builtin(str(warning))


class _WarningsByThread:
    """Collects each thread's own warnings, which ``catch_warnings`` cannot do when tasks share a process."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.stack = ExitStack()
        self.caught: dict[int, list[list[Warning]]] = {}  # by thread, the innermost collection last

    @contextmanager
    def collect(self) -> Iterator[list[Warning]]:
        """Silence this thread's warnings, and list them."""
        thread = threading.get_ident()
        with self.lock:
            if not self.caught:
                self.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always")
                self.show, warnings.showwarning = warnings.showwarning, self._route
            self.caught.setdefault(thread, []).append([])
        try:
            yield self.caught[thread][-1]
        finally:
            with self.lock:
                self.caught[thread].pop()
                if not self.caught[thread]:
                    del self.caught[thread]
                if not self.caught:
                    self.stack.close()

    def _route(self, message: Any, *args: Any, **kwargs: Any) -> None:
        if own := self.caught.get(threading.get_ident()):
            own[-1].append(message)
        else:
            self.show(message, *args, **kwargs)


collect_warnings = _WarningsByThread().collect
