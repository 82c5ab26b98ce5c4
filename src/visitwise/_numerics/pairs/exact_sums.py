"""Exact sums over pairs of rows, in memory that is linear in the rows.

The pair (j, k) adds log σ(u) to the pairwise log-likelihood, where u = (yⱼ − yₖ)(ηⱼ − ηₖ) and η = β'x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.exponential import exp_minus
from visitwise._numerics.compiled.kernels import kernel, map_threads

# A thread takes a square of this many rows by as many partners.
_TILE = 4000
# Partners are taken this many at a time: they stay in the cache, and 2^_CHUNK is still a float.
_CHUNK = 512


@dataclass
class PairSums:
    """What a sweep gives: the log-likelihood, and sums over each row's partners k.

    `by_row`, of shape (2 n_terms + 1, n_rows), stacks `scores`, `curvature` and `weight`.
    """

    log_likelihood: float
    by_row: FloatArray

    @property
    def scores(self) -> FloatArray:
        """Σₖ (yⱼ − yₖ) σ(−u) (xⱼ − xₖ). Added over the rows, this is twice the score."""
        return self.by_row[: len(self.by_row) // 2]

    @property
    def curvature(self) -> FloatArray:
        """Σₖ wⱼₖ (xⱼ − xₖ). Its product with the design is the information."""
        return self.by_row[len(self.by_row) // 2 : -1]

    @property
    def weight(self) -> FloatArray:
        """Σₖ wⱼₖ, where wⱼₖ = (yⱼ − yₖ)² σ(u) σ(−u)."""
        return self.by_row[-1]

    def add(self, other: "PairSums", rows: IntArray | slice, sign: int = 1) -> None:
        """Add or take away the sums of some of the rows."""
        self.log_likelihood += sign * other.log_likelihood
        self.by_row[:, rows] += sign * other.by_row


def sum_pairs(y: FloatArray, eta: FloatArray, x: FloatArray, first: IntArray, stop: IntArray) -> PairSums:
    """Sum over the pairs (j, k) with ``first[j] <= k < stop[j]``; each pair counts for both of its rows.

    `x` has shape (n_terms, n_rows). Rows past the end of `first` start no pair.
    """

    def tiles() -> Iterator[tuple[slice, slice]]:
        for top in range(0, len(first), _TILE):
            rows = slice(top, min(top + _TILE, len(first)))
            end = stop[rows].max()
            for left in range(first[rows].min(), end, _TILE):
                yield rows, slice(left, min(left + _TILE, end))

    def sum_tile(tile: tuple[slice, slice]) -> tuple[float, FloatArray, FloatArray]:
        rows, partners = tile
        mine, theirs = (np.vstack([x[:, part], y[part], eta[part]]) for part in tile)
        to_mine, to_theirs = (np.zeros((2 * len(x) + 1, side.shape[1])) for side in (mine, theirs))
        limits = first[rows] - partners.start, stop[rows] - partners.start
        sides = np.ascontiguousarray(mine), np.ascontiguousarray(theirs)
        return _sum_tile(*sides, *limits, to_mine, to_theirs), to_mine, to_theirs

    total = 0.0
    sums = np.zeros((2 * len(x) + 1, len(y)))
    work = list(tiles())
    for (rows, partners), (part, to_mine, to_theirs) in zip(work, map_threads(sum_tile, work), strict=True):
        total += part
        sums[:, rows] += to_mine
        sums[:, partners] += to_theirs
    return PairSums(total, sums)


def exact_sweep(y: FloatArray, eta: FloatArray, x: FloatArray, offsets: IntArray) -> PairSums:
    """Sum over all pairs of rows from different subjects."""
    return sum_pairs(y, eta, x, np.repeat(offsets[1:], np.diff(offsets)), np.full(len(y), len(y)))


@kernel()
def _sum_tile(
    mine: FloatArray,
    theirs: FloatArray,
    first: IntArray,
    stop: IntArray,
    to_mine: FloatArray,
    to_theirs: FloatArray,
) -> float:
    """Each side holds the terms, then y, then η. Inner loops run over slices from 0, so they vectorise."""
    n_terms = len(mine) - 2
    n_partners = theirs.shape[1]
    slope, weight = np.empty(_CHUNK), np.empty(_CHUNK)
    total = 0.0
    for left in range(0, n_partners, _CHUNK):
        for j in range(mine.shape[1]):
            low, high = max(left, first[j]), min(left + _CHUNK, n_partners, stop[j])
            if low >= high:
                continue
            own_y, own_eta = mine[n_terms, j], mine[n_terms + 1, j]
            y, eta = theirs[n_terms, low:high], theirs[n_terms + 1, low:high]
            # log σ(u) = min(u, 0) − log(1 + exp(−|u|)), and one log serves the whole chunk.
            linear, product = 0.0, 1.0
            for k in range(high - low):
                gap = own_y - y[k]
                u = gap * (own_eta - eta[k])
                small = exp_minus(abs(u))
                large = 1 / (1 + small)
                linear += u if u < 0 else 0.0
                product *= 1 + small
                slope[k] = gap * large * (small if u > 0 else 1.0)
                weight[k] = gap * gap * small * large * large
            total += linear - np.log(product)

            weights = to_theirs[2 * n_terms, low:high]
            own_weight = 0.0
            for k in range(high - low):
                own_weight += weight[k]
                weights[k] += weight[k]
            to_mine[2 * n_terms, j] += own_weight
            for term in range(n_terms):
                own_x, x = mine[term, j], theirs[term, low:high]
                scores, curvature = to_theirs[term, low:high], to_theirs[n_terms + term, low:high]
                own_score, own_curvature = 0.0, 0.0
                for k in range(high - low):
                    difference = own_x - x[k]
                    pull = slope[k] * difference
                    second = weight[k] * difference
                    own_score += pull
                    own_curvature += second
                    scores[k] += pull
                    curvature[k] -= second
                to_mine[term, j] += own_score
                to_mine[n_terms + term, j] += own_curvature
    return total
