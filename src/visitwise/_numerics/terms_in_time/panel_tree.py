"""Risk-set sums of terms that move with time in each interval's own way, as the time since the last visit does.

As in `hazards.panels`, an interval's rate within a panel is the polynomial through its values at the panel's
nodes. But log(time − last visit) is steep where its interval starts, and every interval starts somewhere
else, so no one set of panels suits them all. Here the panels of level k hold 2ᵏ times each, and the part of an
interval that lies in a panel, a stretch, moves down a level for as long as it is interpolated badly. A smooth
term needs a stretch or two for each interval. A pole or a jump needs about one more on each level, so costs n log n.
"""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.panels import N_NODES, TOLERANCE, Panels
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.memory import require_memory
from visitwise._numerics.terms_in_time.panel_sweep import (
    add_over_intervals,
    add_to_panels,
    pass_times,
    sweep,
    weighted_total,
)

# A stretch's error, of the relative rate as a share of it and of a standardised term, times the share of its
# interval's times that it holds, is at most TOLERANCE. However small that share, the error is at most this.
_LARGEST_ERROR = 1e-2
# A stretch is checked at its first, middle and last time. With no more times than nodes and checks, it is exact.
_N_CHECKS = 3
_EXACT_LENGTH = N_NODES + _N_CHECKS
# Stretches are handled this many at once, which keeps them in the processor's cache.
_BATCH = 16_384
# Standardised coefficients that have moved less than this since the last check have much the same errors.
_SMALL_MOVE = 0.02
# Stretches outnumber the intervals many times, so their positions are held in half the room.
_POSITION = np.int32

# (intervals, times, whether the times lie within the intervals) -> the moving terms, (n_times, n_moving).
MovingTerms = Callable[[IntArray, FloatArray, bool], FloatArray]


class _Stretches(NamedTuple):
    """Parts of intervals, with their moving terms `at_nodes` and `at_checks`: (n_moving, n_stretches, n_points)."""

    interval: IntArray
    first: IntArray
    last: IntArray
    at_nodes: FloatArray
    at_checks: FloatArray

    @property
    def spans(self) -> IntArray:
        return np.array([self.interval, self.first, self.last])

    def take(self, index: IntArray) -> "_Stretches":
        interval, first, last = (part.take(index) for part in self[:3])
        return _Stretches(interval, first, last, self.at_nodes.take(index, 1), self.at_checks.take(index, 1))

    def select(self, keep: BoolArray) -> "_Stretches":
        return self if keep.all() else self.take(np.flatnonzero(keep))


class _Changes(NamedTuple):
    """Stretches that enter, with a `sign` of 1, or leave, in the order of their times."""

    time: IntArray
    interval: IntArray
    sign: FloatArray
    at_nodes: FloatArray


def _rate(coef: FloatArray, values: FloatArray) -> FloatArray:
    """Give the moving terms' factor of the rate, from their values at the nodes or at the checks."""
    linear = coef[0] * values[0]
    for slope, more in zip(coef[1:], values[1:], strict=True):
        linear += slope * more
    return np.exp(linear, out=linear)


def _joined(batches: list[_Stretches]) -> _Stretches:
    columns = list(zip(*batches, strict=True))
    interval, first, last = (np.concatenate(part) for part in columns[:3])
    return _Stretches(interval, first, last, *(np.concatenate(part, axis=1) for part in columns[3:]))


def _in_order_of_time(stretches: _Stretches) -> list[_Changes]:
    """Copy the terms in the order of the entries and exits, so that each sweep reads them in a row."""
    # Stretch s enters at change 2s and leaves at change 2s + 1.
    times = np.column_stack([stretches.first, stretches.last]).ravel()
    changes = np.argsort(times, kind="stable")
    return [
        _Changes(
            times.take(part),
            stretches.interval.take(part >> 1),
            1.0 - 2.0 * (part[:, None] & 1),
            stretches.at_nodes.take(part >> 1, 1),
        )
        for part in np.split(changes, range(_BATCH, len(changes), _BATCH))
    ]


class _Level:
    """Stretches whose panels hold 2^`depth` times. `basis` is Lₖ at each time, (n_times, n_nodes).

    Those that fill their panel, as most do near a pole or a jump, are `whole`, and are summed by panel. The `partial`
    ones enter and leave a running sum.
    """

    def __init__(self, depth: int, nodes: FloatArray, basis: FloatArray) -> None:
        self.depth, self.nodes, self.basis = depth, nodes, basis
        self.whole: list[_Stretches] = []
        self.partial: list[_Stretches] = []
        self._coef: FloatArray | None = None

    @property
    def batches(self) -> list[_Stretches]:
        return self.whole + self.partial

    def replace(self, batches: list[_Stretches]) -> None:
        """Hold these stretches, unless they are those held already."""
        if len(batches) == len(self.batches) and all(map(operator.is_, batches, self.batches)):
            return
        self.whole, self.partial, self._coef = [], [], None
        for stretches in batches:
            fills = stretches.last - stretches.first == 1 << self.depth
            for held, keep in ((self.whole, fills), (self.partial, ~fills)):
                if keep.any():
                    held.append(stretches.select(keep))
        self.changes = _in_order_of_time(_joined(self.partial)) if self.partial else []

    def rates(self, coef: FloatArray) -> list[list[FloatArray]]:
        """Give the whole and the partial stretches' rates at the nodes. Several sums in a row have the same `coef`."""
        if self._coef is None or (coef != self._coef).any():
            self._rates = [[_rate(coef, own.at_nodes) for own in held] for held in (self.whole, self.partial)]
            self._coef = coef.copy()
        return self._rates

    def add_totals(self, coef: FloatArray, factors: FloatArray, sums: FloatArray) -> None:
        """Add this level's part of `PanelTree.totals`."""
        width = sums.shape[1] * self.basis.shape[1]
        by_panel, state, time = np.zeros((len(self.nodes), width)), np.zeros((2, width)), 0
        for (interval, first, _, moving, _), rate in zip(self.whole, self.rates(coef)[0], strict=True):
            add_to_panels(first >> self.depth, factors.take(interval, axis=0), rate, moving, by_panel)
        for times, interval, sign, moving in self.changes:
            signed = factors.take(interval, axis=0)
            signed *= sign
            time = sweep(
                times,
                signed,
                _rate(coef, moving),
                moving,
                self.basis,
                state,
                by_panel,
                self.depth,
                time,
                sums,
            )
        if self.whole:
            pass_times(time, len(self.basis), self.basis, np.zeros_like(state), by_panel, self.depth, sums)

    def add_moments(
        self, coef: FloatArray, steady: FloatArray, by_time: FloatArray, sums: FloatArray, squares: FloatArray
    ) -> None:
        """Add this level's part of `PanelTree.moments`."""
        total = np.empty((len(self.nodes), (1 << self.depth) + 1, self.basis.shape[1]))
        weighted_total(self.basis, by_time, total)
        # Whole stretches need the totals at the panels' edges alone, which stay in the processor's cache.
        for batches, rates, depth in zip(
            (self.whole, self.partial), self.rates(coef), (self.depth, 0), strict=True
        ):
            at_edges = np.ascontiguousarray(total[:, :: 1 << depth]).reshape(-1, total.shape[2])
            for (interval, first, last, moving, _), rate in zip(batches, rates, strict=True):
                panel = first >> self.depth  # each has one row more than it has steps
                spans = np.array([interval, (first >> depth) + panel, (last >> depth) + panel])
                add_over_intervals(spans, steady, rate, moving, at_edges, sums, squares)


class PanelTree:
    """The stretches of some intervals, by level. Level 0 holds single times, at which the terms are exact."""

    def __init__(self, sets: RiskSets, times: FloatArray, terms: MovingTerms) -> None:
        # In the order of their entry, the intervals' sums go through memory in order.
        self.order = np.argsort(sets.first, kind="stable")
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(len(self.order))
        first, last = sets.first[self.order], sets.last[self.order]
        self.terms, self.times = terms, times
        self.length = last - first
        # Baseline visits add times at the end, out of order. Their intervals hold one time, so need no panel.
        self.n_sorted = int(last[self.length > 1].max(initial=1))
        self.levels = {0: _Level(0, times[:, None], np.ones((len(times), 1)))}
        # Each level in use costs a pass over the times, so begin with panels that are only a few
        # times as long as an interval.
        self.top = int(self.length.mean()).bit_length() + 1
        self.checked: FloatArray | None = None
        self._descend(np.array([np.arange(len(first)), first, last]), None)

    def __iter__(self) -> Iterator[_Level]:
        return (level for level in self.levels.values() if level.batches)

    def totals(self, coef: FloatArray, factors: FloatArray) -> FloatArray:
        """Give Σ r times each of the intervals' `factors`, and then Σ r times the first and each moving term.

        r is the moving terms' factor of the rate. Here and in `moments`, the intervals are in the tree's `order`.
        """
        sums = np.zeros((len(self.times), factors.shape[1] + len(coef)))
        for level in self:
            level.add_totals(coef, factors, sums)
        return sums

    def moments(
        self, coef: FloatArray, steady: FloatArray, by_time: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """With m the moving terms, give Σₜ r by_time (1, m) for each interval, and Σ steady r by_time m m' over all."""
        sums, squares = np.zeros((len(steady), 1 + len(coef))), np.zeros((len(coef), len(coef)))
        for level in self:
            level.add_moments(coef, steady, by_time, sums, squares)
        return sums, squares

    def refine(self, coef: FloatArray) -> bool:
        """Split the stretches whose rate is interpolated badly at `coef`, and say whether there were any."""
        if not coef.any() or (self.checked is not None and np.abs(coef - self.checked).max() < _SMALL_MOVE):
            return False
        self.checked = coef
        return self._descend(np.zeros((3, 0), dtype=np.int64), coef)

    def _descend(self, spans: IntArray, coef: FloatArray | None) -> bool:
        """Go down the levels with the (interval, first, last) that need a place, and those that lose theirs."""
        exact, changed = [], False
        for depth in range(self.top, 2, -1):
            spans = _cut(spans, depth)
            short = spans[2] - spans[1] <= _EXACT_LENGTH
            exact.append(spans.compress(short, axis=1))
            spans = spans.compress(~short, axis=1)
            if depth not in self.levels and spans.size == 0:
                continue
            require_memory(
                4 * _EXACT_LENGTH * spans.shape[1],
                "The terms in time",
                "Round the times, such as to whole days.",
            )
            level = self._level(depth)
            kept = []
            failed = [spans[:, :0]]
            for stretches in level.batches:
                good = self._is_accurate(level, stretches, coef, terms=False)
                kept.append(stretches.select(good))
                failed.append(stretches.spans[:, ~good])
                changed |= not good.all()
            defined = self._is_defined(level, spans)
            failed.append(spans.compress(~defined, axis=1))
            for batch in _in_batches(spans.compress(defined, axis=1), _BATCH):
                stretches = self._evaluate(level, batch)
                good = self._is_accurate(level, stretches, coef, terms=True)
                kept.append(stretches.select(good))
                failed.append(batch[:, ~good])
            level.replace(kept)
            spans = np.hstack(failed)
        self._add_exact(np.hstack([spans, *exact]))
        return changed

    def _level(self, depth: int) -> _Level:
        if depth not in self.levels:
            edges = np.r_[np.arange(0, self.n_sorted, 2**depth), self.n_sorted]
            panels = Panels.of(self.times[: self.n_sorted], edges, N_NODES)
            self.levels[depth] = _Level(depth, panels.nodes, panels.basis[:-1].T.copy())
        return self.levels[depth]

    def _is_defined(self, level: _Level, spans: IntArray) -> BoolArray:
        """A node before the interval can be the log of a negative gap. The first node shows that cheaply."""
        defined = [np.zeros(0, dtype=bool)]
        for interval, first, _ in _in_batches(spans, _BATCH * _EXACT_LENGTH):
            earliest = self.terms(self.order[interval], level.nodes[first >> level.depth, 0], False)
            defined.append(np.isfinite(earliest.sum(axis=1)))
        return np.concatenate(defined)

    def _evaluate(self, level: _Level, spans: IntArray) -> _Stretches:
        interval, first, last = spans.astype(_POSITION, order="C")
        times = np.hstack(
            [level.nodes.take(first >> level.depth, axis=0), self.times[_check_points(first, last)]]
        )
        # One call for both, since a formula costs as much to set up as to evaluate.
        values = self.terms(np.repeat(self.order[interval], _EXACT_LENGTH), times.ravel(), False)
        at_nodes, at_checks = np.split(values.T.reshape(-1, *times.shape), [N_NODES], axis=2)
        # Unlike a node, a check lies within its interval, so this raises.
        if not np.isfinite(at_checks).all():
            self.terms(np.repeat(self.order[interval], _N_CHECKS), times[:, N_NODES:].ravel(), True)
        return _Stretches(interval, first, last, at_nodes.copy(), at_checks.copy())

    def _add_exact(self, spans: IntArray) -> None:
        batches = list(self.levels[0].batches)
        for interval, first, last in _in_batches(spans, _BATCH):
            owner, time = expand_ranges(first, last - first)
            values = np.ascontiguousarray(self.terms(self.order[interval][owner], self.times[time], True).T)[
                :, :, None
            ]
            time = time.astype(_POSITION)
            batches.append(_Stretches(interval[owner].astype(_POSITION), time, time + 1, values, values))
        self.levels[0].replace(batches)

    def _is_accurate(
        self, level: _Level, stretches: _Stretches, coef: FloatArray | None, *, terms: bool
    ) -> BoolArray:
        """Compare the interpolated rate at `coef`, and the `terms` if asked, with their values at the checks."""
        basis = level.basis.take(_check_points(stretches.first, stretches.last), axis=0)
        errors = np.zeros(basis.shape[:2])
        with np.errstate(all="ignore"):  # a value that is not finite gives no finite error
            if terms:
                for known, true in zip(stretches.at_nodes, stretches.at_checks, strict=True):
                    errors = np.maximum(errors, np.abs(np.einsum("sck,sk->sc", basis, known) - true))
            if coef is not None:
                rate = np.einsum("sck,sk->sc", basis, _rate(coef, stretches.at_nodes))
                errors = np.maximum(errors, np.abs(rate / _rate(coef, stretches.at_checks) - 1))
        share = (stretches.last - stretches.first) / self.length[stretches.interval]
        return np.maximum.reduce(list(errors.T)) <= np.minimum(TOLERANCE / share, _LARGEST_ERROR)


def _in_batches(spans: IntArray, size: int) -> Iterator[IntArray]:
    return (spans[:, start : start + size] for start in range(0, spans.shape[1], size))


def _check_points(first: IntArray, last: IntArray) -> IntArray:
    """Give the first, middle and last of each range."""
    return np.column_stack([first, (first + last) // 2, last - 1])


def _cut(spans: IntArray, depth: int) -> IntArray:
    """Cut (interval, first, last) at the edges of a level's panels. Short ones stay whole."""
    interval, first, last = spans
    is_long = last - first > _EXACT_LENGTH
    owner, panel = expand_ranges(first >> depth, 1 + is_long * (((last - 1) >> depth) - (first >> depth)))
    stop = np.where(is_long[owner], np.minimum(last[owner], (panel + 1) << depth), last[owner])
    return np.array([interval[owner], np.maximum(first[owner], panel << depth), stop])
