"""Array types, and index arithmetic for rows that are sorted into groups."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]


def expand_ranges(first: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """List the members of the ranges ``first[i] : first[i] + counts[i]``, as (i, member)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - (np.cumsum(counts) - counts))[owner]


def batches(costs: IntArray, budget: int) -> list[slice]:
    """Cut consecutive items into slices that each cost about `budget`."""
    if len(costs) == 0:
        return []
    batch = (np.cumsum(costs) - costs) // budget
    edges = np.r_[0, np.flatnonzero(np.diff(batch)) + 1, len(costs)].tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
