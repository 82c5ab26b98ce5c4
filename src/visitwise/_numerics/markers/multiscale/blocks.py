"""Group markers into the blocks within which they inform each other."""

from collections.abc import Iterable

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray

# The filter's cost for each measurement grows with the square of a block's size.
MAX_BLOCK = 12


def choose_blocks(scores: Iterable[FloatArray], subject: IntArray, weights: FloatArray) -> list[list[int]]:
    """Join the markers that have most to tell each other. Each of `scores` is a marker's, by row, NaN if missing."""
    means, changes = [], []
    for score in scores:
        rows = np.flatnonzero(~np.isnan(score))
        owner = subject[rows]
        change = np.full(len(score), np.nan, dtype=np.float32)
        repeated = np.diff(owner) == 0
        change[rows[1:][repeated]] = np.diff(score[rows])[repeated]
        counts = np.bincount(owner, minlength=len(weights))
        means.append(np.bincount(owner, score[rows], len(weights)) / np.where(counts, counts, np.nan))
        changes.append(change)
    gain = _gains(np.column_stack(means), weights) + _gains(np.column_stack(changes), weights[subject])

    blocks = [[k] for k in range(len(gain))]
    while True:
        members = np.array([np.isin(np.arange(len(gain)), block) for block in blocks], dtype=float)
        sizes = members.sum(axis=1)
        between = np.where(
            sizes[:, None] + sizes <= MAX_BLOCK, members @ gain @ members.T / np.outer(sizes, sizes), -1
        )
        np.fill_diagonal(between, -1)
        if between.max() < 0:
            return blocks
        first, second = sorted(np.unravel_index(between.argmax(), between.shape))
        blocks[first] = sorted(blocks[first] + blocks.pop(second))


def _gains(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Give the log-likelihood that each pair of columns gains from its correlation, over the rows that have both."""
    d = values.shape[1]
    center = _column_means(values)
    n, products, squares = np.zeros((3, d, d))
    for first in range(0, len(values), 20_000):
        part = values[first : first + 20_000] - center
        weight = weights[first : first + 20_000]
        known, part = (~np.isnan(part)).astype(float), np.nan_to_num(part)
        n += (known.T * weight) @ known
        products += (part.T * weight) @ part
        squares += (part.T**2 * weight) @ known
    squared = products**2 / np.maximum(squares * squares.T, 1e-300)
    return -np.maximum(n - 3, 0) * np.log1p(-np.minimum(squared, 0.99)) / 2


def _column_means(values: FloatArray) -> FloatArray:
    return np.nansum(values, axis=0, dtype=float) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
