"""Array types, index arithmetic for rows that are sorted into groups, and packed symmetric matrices."""

from functools import cache
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

_CACHED_VALUES = 32_768
_WIDE = 100


def expand_ranges(first: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    """List the members of the ranges ``first[i] : first[i] + counts[i]``, as (i, member)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - (np.cumsum(counts) - counts))[owner]


def batches(costs: IntArray, budget: int) -> list[slice]:
    """Cut consecutive items into slices that each cost about `budget`."""
    if len(costs) == 0:
        return []
    if costs.sum() < budget:
        return [slice(0, len(costs))]
    batch = (np.cumsum(costs) - costs) // budget
    edges = np.r_[0, np.flatnonzero(np.diff(batch)) + 1, len(costs)].tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]


def scattered_sample(n_rows: int, size: int) -> IntArray:
    """Choose a row from each of `size` equal stretches, at fixed random places: no period in the rows can bias that."""
    if n_rows <= size:
        return np.arange(n_rows)
    return ((np.arange(size) + np.random.default_rng(0).random(size)) * n_rows / size).astype(np.int64)


def search_scattered(rising: FloatArray, values: FloatArray, side: Literal["left", "right"]) -> IntArray:
    """Give ``np.searchsorted``. For values in no order it is several times faster to sort them first."""
    order = np.argsort(values)
    places = np.empty_like(order)
    places[order] = np.searchsorted(rising, values.take(order), side=side)
    return places


def weighted_products(left: FloatArray, weights: FloatArray, right: FloatArray) -> FloatArray:
    """Give left' diag(weights) right, a few rows at a time so that they stay in the processor's cache."""
    total = np.zeros((left.shape[1], right.shape[1]))
    step = max(_CACHED_VALUES // max(right.shape[1], 1), 1024)
    # BLAS needs half the work for a matrix times its own transpose.
    is_square = left is right and left.shape[1] > _WIDE and not (weights < 0).any()
    for start in range(0, len(weights), step):
        rows = slice(start, start + step)
        if is_square:
            root = left[rows] * np.sqrt(weights[rows])[:, None]
            total += root.T @ root
        else:
            total += np.multiply(left[rows].T, weights[rows], order="C") @ right[rows]
    return total


def sum_by_group(values: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
    """Add up the rows of `values` that belong to each group, usually a subject."""
    if values.ndim == 1:
        return np.bincount(group, weights=values, minlength=n_groups).astype(float, copy=False)
    n_rows = len(group)
    members = sparse.csc_array((np.ones(n_rows), group, np.arange(n_rows + 1)), shape=(n_groups, n_rows))
    flat = values.reshape(n_rows, int(np.prod(values.shape[1:])))
    return (members @ flat).reshape(n_groups, *values.shape[1:])


@cache
def lower_triangle(size: int) -> tuple[IntArray, IntArray]:
    """Give the rows and columns of a lower triangle, by rows."""
    return np.tril_indices(size)


@cache
def triangle_index(size: int) -> IntArray:
    """Give each entry of a symmetric matrix its position in the lower triangle."""
    i, j = np.indices((size, size))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def symmetric(triangle: Any) -> Any:
    """Unpack lower triangles, along the last axis, into symmetric matrices."""
    return triangle[..., triangle_index(int(np.sqrt(2 * triangle.shape[-1])))]
