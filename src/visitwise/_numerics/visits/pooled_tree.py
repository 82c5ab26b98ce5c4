"""Risk-set sums of terms with a pole at the last visit, such as the log of the gap, at a cost that is close to linear.

A `PanelTree` gives such an interval a stretch on every level. But well after the last visit s, the rate is smooth in s
too: f(t, s) = Σₖ Lₖ(s) f(t, nodeₖ). So intervals whose last visits lie close together form a pool, and hand their
middle to its stand-ins, whose last visits are the nodes. The middle is cut into segments that double in length, and in
each a stand-in has the weight Σ Lₖ(s) over the members that cover it. A member keeps its head and its tail, a few
stretches however large the table is.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.panels import N_NODES, TOLERANCE, Panels
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.terms_in_time.panel_tree import (
    LARGEST_ERROR,
    N_CHECKS,
    MovingTerms,
    PanelTree,
    by_entry,
    check_points,
    interpolation_error,
)

# A pool has this many distinct last visits.
_POOL_SIZE = 64
# A member's mean error is at most this share of TOLERANCE when it joins, so that few new coefficients undo the pools.
_MARGIN = 0.25


class LastVisits(NamedTuple):
    """Each interval's last visit, and a number that is equal where the moving terms' other variables are.

    `terms_since` gives the terms of copies of some intervals, with other last visits.
    """

    time: FloatArray
    group: IntArray
    terms_since: Callable[[IntArray, FloatArray], MovingTerms]


class Pools:
    """Intervals whose last visits lie close together, and how well stand-ins serve them.

    Attributes
    ----------
    members, pool : ndarray of shape (n_members,)
        The intervals, and the pool of each.
    panels : Panels
        A panel for each pool, over its members' last visits.
    cuts : ndarray of shape (n_pools, n_segments + 1)
        The edges of the segments, among the times.
    covered : ndarray of shape (n_members,)
        How many segments lie within each member.
    error : ndarray of shape (n_pools, n_segments)
        The largest that `check` has found.
    """

    def __init__(self, sets: RiskSets, times: FloatArray, visits: LastVisits) -> None:
        self.members, edges = _neighbours(visits, np.flatnonzero(sets.last - sets.first > _POOL_SIZE))
        self.pool = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        self.panels = Panels.of(visits.time[self.members], edges, N_NODES)
        self.example = self.members[edges[:-1]]
        first, last = sets.first[self.members], sets.last[self.members]
        self.length, times = last - first, times[: last.max(initial=0)]

        checked = self.panels.times[check_points(edges[:-1], edges[1:])]
        low, self.high = np.searchsorted(times, checked[:, [0, -1]].T, side="right")
        self.cuts = _doubling_cuts(self.high, np.maximum(self.high - low, _POOL_SIZE), len(times))
        points = np.hstack([self.panels.nodes, checked])
        terms = visits.terms_since(np.repeat(self.example, points.shape[1]), points.ravel())
        index = np.arange(points.size).reshape(points.shape)

        # Pools pay only near a pole, which shows as terms that are not defined a little before the last visits.
        before = 2 * checked[:, 0] - times.take(self.cuts[:, 0], mode="clip")
        has_pole = ~np.isfinite(terms(index[:, 0], before, False).sum(axis=1))
        may_join = has_pole[self.pool] & (first < self.cuts[self.pool, 0])
        self.covered = may_join * (self.cuts[self.pool, 1:] < last[:, None]).sum(axis=1)

        # Each segment in use is checked at three times, for three members.
        self._checked = pool, segment = self.in_use(self.covered)
        at = times[check_points(self.cuts[pool, segment], self.cuts[pool, segment + 1])].ravel()
        pool = np.repeat(pool, N_CHECKS)
        values = terms(index[pool].ravel(), np.repeat(at, N_NODES + N_CHECKS), False)
        values = values.T.reshape(values.shape[1], len(pool), N_NODES + N_CHECKS)
        self._values = np.split(values, [N_NODES], axis=2)
        self._basis = self.panels.basis[:-1].T[check_points(edges[pool], edges[pool + 1])]
        self.error = np.zeros_like(self.cuts[:, 1:], dtype=float)
        self.check(None)

    def in_use(self, n_segments: IntArray) -> tuple[IntArray, ...]:
        """List the (pool, segment) that are among some member's first `n_segments`."""
        reach = np.zeros(len(self.cuts), dtype=np.int64)
        np.maximum.at(reach, self.pool, n_segments)
        return np.nonzero(np.arange(self.cuts.shape[1] - 1) < reach[:, None])

    def check(self, coef: FloatArray | None) -> None:
        """Take note of the errors of the rate at `coef`, or without it those of the terms."""
        at_nodes, at_checks = self._values
        error = interpolation_error(self._basis, at_nodes, at_checks, coef, terms=coef is None)
        error = np.where(error <= LARGEST_ERROR, error, np.inf).reshape(-1, N_CHECKS).max(axis=1)
        self.error[self._checked] = np.maximum(self.error[self._checked], error)

    def accurate(self, tolerance: float = _MARGIN * TOLERANCE) -> IntArray:
        """Count the segments that each member can hand over, with at most this mean error over its times."""
        total = np.cumsum(self.error * np.diff(self.cuts), axis=1)
        return np.minimum(self.covered, (total[self.pool] <= tolerance * self.length[:, None]).sum(axis=1))


def _neighbours(visits: LastVisits, intervals: IntArray) -> tuple[IntArray, IntArray]:
    """Sort intervals into pools, and give the pools' edges. Those that are too few to fill half a pool are left out."""
    intervals = intervals[np.lexsort((visits.time[intervals], visits.group[intervals]))]
    opens = np.diff(visits.group[intervals], prepend=-1) != 0
    distinct = np.cumsum(opens | (np.diff(visits.time[intervals], prepend=np.nan) != 0))
    within = distinct - np.maximum.accumulate(np.where(opens, distinct, 0))
    starts = np.flatnonzero(opens | (np.diff(within // _POOL_SIZE, prepend=0) != 0))
    size = np.diff(starts, append=len(intervals))
    full = within[starts + size - 1] % _POOL_SIZE >= _POOL_SIZE // 2
    return intervals[np.repeat(full, size)], np.r_[0, np.cumsum(size[full])]


def _doubling_cuts(start: IntArray, width: IntArray, n_times: int) -> IntArray:
    """Cut 1, 2, 4, … widths after each `start`, rounded up so that the segments fill whole panels of the tree."""
    doublings = np.arange((n_times // _POOL_SIZE).bit_length() + 1)
    unit = 1 << (np.log2(width).astype(np.int64)[:, None] + doublings)
    return -(-(start[:, None] + (width[:, None] << doublings)) // unit) * unit


class PooledTree:
    """A `PanelTree` of heads, tails and stand-ins, which answers for the intervals as a tree of their own would."""

    def __init__(self, sets: RiskSets, times: FloatArray, visits: LastVisits, pools: Pools) -> None:
        self.order, self.rank = by_entry(sets)
        self.sets, self.times, self.visits, self.pools = sets, times, visits, pools
        self._plant()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.tree)

    def totals(self, coef: FloatArray, factors: FloatArray) -> FloatArray:
        """See `PanelTree.totals`."""
        return self.tree.totals(coef, self._hand_over(factors))

    def moments(
        self, coef: FloatArray, steady: FloatArray, by_time: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """See `PanelTree.moments`."""
        sums, squares = self.tree.moments(coef, self._hand_over(steady[:, None])[:, 0], by_time)
        return self._take_back(sums), squares

    def refine(self, coef: FloatArray) -> bool:
        """Make the pools and the tree accurate at `coef`, and say whether that changed them."""
        self.pools.check(coef)
        if undone := bool((self.pools.accurate(TOLERANCE) < self.n_pooled).any()):
            self._plant()
        return self.tree.refine(coef) or undone

    def _plant(self) -> None:
        pools, first, last = self.pools, self.sets.first, self.sets.last
        self.n_pooled = pools.accurate()
        joins = np.flatnonzero(self.n_pooled)
        members, own, count = pools.members[joins], pools.pool[joins], self.n_pooled[joins]
        self._in_use = pools.in_use(self.n_pooled)
        pool, segment = (np.repeat(part, N_NODES) for part in self._in_use)

        # The parts are each interval's head, or all of it; the members' tails; and the stand-ins in each segment.
        head_end, real = last.copy(), np.r_[np.arange(len(first)), members]
        head_end[members] = pools.cuts[own, 0]
        start, stop = pools.cuts[pool, segment], pools.cuts[pool, segment + 1]
        parts = RiskSets(
            np.r_[first, pools.cuts[own, count], start], np.r_[head_end, last[members], stop], len(self.times)
        )
        last_visit = np.r_[self.visits.time[real], pools.panels.nodes[self._in_use[0]].ravel()]
        terms = self.visits.terms_since(np.r_[real, pools.example[pool]], last_visit)
        # A stand-in is as accurate as the shortest member that could cover it needs.
        length = np.r_[(last - first)[real], stop - pools.high[pool]]
        self.tree = PanelTree(parts, self.times, terms, length)

        # Lₖ(s) of each member, in the row of the last segment that it hands over.
        self._tails, self._grid = self.rank[members], (*pools.error.shape, N_NODES)
        rows = np.ravel_multi_index((own[:, None], count[:, None] - 1, np.arange(N_NODES)), self._grid)
        self._shares = sparse.csc_array(
            (pools.panels.basis[:-1, joins].T.ravel(), (rows.ravel(), np.repeat(self._tails, N_NODES))),
            shape=(np.prod(self._grid), len(first)),
        )
        # Where the tree's intervals are among the parts, once the heads are in this object's order.
        self._part = np.r_[self.rank, np.arange(len(first), len(length))][self.tree.order]

    def _hand_over(self, values: FloatArray) -> FloatArray:
        """Turn the intervals' weights, (n_intervals, n_columns), into those of the tree's."""
        ending = (self._shares @ values).reshape(*self._grid, -1)
        covering = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1][self._in_use].reshape(-1, values.shape[1])
        return np.vstack([values, values.take(self._tails, axis=0), covering]).take(self._part, axis=0)

    def _take_back(self, sums: FloatArray) -> FloatArray:
        """Turn sums over the tree's intervals into sums over the given ones: the transpose of `_hand_over`."""
        parts, n_columns = np.empty_like(sums), sums.shape[1]
        parts[self._part] = sums
        result, tails, stand_ins = np.split(parts, np.cumsum([len(self.order), len(self._tails)]))
        result[self._tails] += tails
        by_segment = np.zeros((*self._grid, n_columns))
        by_segment[self._in_use] = stand_ins.reshape(-1, N_NODES, n_columns)
        return result + self._shares.T @ np.cumsum(by_segment, axis=1).reshape(-1, n_columns)
