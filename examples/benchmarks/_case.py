"""How a benchmark is described. `run.py` times each case in a process of its own."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class RCall:
    """A peer in R. `data(*made)` gives the frame `d`; `setup` is not timed, and `call` is."""

    package: str
    call: str
    data: Callable
    setup: str = ""


@dataclass
class Case:
    """One job. `make(n_subjects)` gives a tuple that starts with X, and `run(*made)` is timed.

    With `scales`, the job is also run at ten times the subjects. A peer is an `RCall`, or a function
    like `run` that raises ImportError when its package is missing.
    """

    name: str
    make: Callable
    run: Callable
    n_subjects: int
    scales: bool = True
    peers: dict = field(default_factory=dict)


def external(name):
    """Find a file that may not be redistributed; a case is skipped when this raises."""
    path = Path(os.environ.get("VISITWISE_DATA", "")) / name
    if not path.is_file():
        raise FileNotFoundError(f"{name} is not in the folder that VISITWISE_DATA names")
    return path
