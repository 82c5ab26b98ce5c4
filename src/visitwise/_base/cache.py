"""The `memory=` cache. It stores what a search found, under a hash of the data, and never the data."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import joblib
from sklearn.utils.validation import check_memory

from visitwise._tables import messages


def remember_in(memory: Any) -> Callable[[Any, Callable[[], Any]], Any]:
    """Give ``remember(inputs, compute)``, which calls `compute` unless it has a result for those inputs.

    Checks and warnings belong outside `compute`, so that a hit repeats them.
    """
    if memory is None:
        return lambda _, compute: compute()
    with suppress(OSError):
        check_memory(memory)  # refuses what is no cache
    return partial(_remember, memory)


def _remember(memory: Any, inputs: Any, compute: Callable[[], Any]) -> Any:
    compute = cache(compute)
    try:
        # joblib writes the arguments that it does not ignore into the folder as text.
        stored = check_memory(memory).cache(_stored, ignore=["compute"])
        return stored(joblib.hash((_release(), inputs)), compute)
    except OSError as error:
        result = compute()
        messages.warn(
            f"The folder of memory= cannot be used ({error.strerror}), so the fit was not stored. Free some space, or "
            "name another folder."
        )
        return result


def _stored(key: str, compute: Callable[[], Any]) -> Any:
    return compute()


@cache
def _release() -> int:
    """Fingerprint the package's source: joblib watches only the function that it caches."""
    digest = 0
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest = zlib.crc32(path.read_bytes(), digest)
    return digest
