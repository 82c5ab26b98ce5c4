"""Risk-set sums of quantities that change smoothly between visits, at a cost linear in the intervals.

Evaluating every subject's hazard at every event time costs subjects times events. Instead the event
times are cut into panels, and within a panel an interval's hazard is the polynomial through its
values at a few nodes: f(u) = Σₖ Lₖ(u) f(nodeₖ). The Lₖ are the same for everyone, so a risk-set sum
is Σₖ Lₖ(u) times an ordinary risk-set sum of the constants f(nodeₖ). An interval that meets only a
few of a panel's times is evaluated at those times, exactly.

One `RiskSets` does all of this on a lengthened axis, with a copy of the event times for each node and
a last copy for the exact evaluations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.risk_sets import RiskSets

N_NODES = 6
# The largest error of an interpolated relative hazard, as a share of it, and of a standardised term.
TOLERANCE = 1e-6
# How many of the intervals at risk are checked against that, at each panel's ends and middle.
_PROBES = 200


class Points(NamedTuple):
    """Where intervals must be evaluated, and which part of the lengthened axis each value serves."""

    interval: IntArray
    time: FloatArray
    sets: RiskSets


@dataclass(frozen=True)
class Panels:
    """Panel p holds ``times[edges[p] : edges[p + 1]]``; `basis[k]` is Lₖ at each time, and its last row 1.

    The times rise within a panel. Strata are runs of whole panels, each with its own times.
    """

    times: FloatArray
    edges: IntArray
    nodes: FloatArray
    basis: FloatArray

    @classmethod
    def of(cls, times: FloatArray, edges: IntArray, n_nodes: int) -> "Panels":
        """Put Chebyshev nodes on each panel."""
        unit = -np.cos(np.pi * (np.arange(n_nodes) + 0.5) / n_nodes)
        low, high = times[edges[:-1]], times[edges[1:] - 1]
        middle, half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        panel = np.repeat(np.arange(len(low)), np.diff(edges))
        position = (times - middle[panel]) / half[panel]
        basis = np.ones((n_nodes + 1, len(times)))
        for k in range(n_nodes):
            for other in np.delete(unit, k):
                basis[k] *= (position - other) / (unit[k] - other)
        return cls(times, edges, middle[:, None] + half[:, None] * unit, basis)

    @property
    def n_nodes(self) -> int:
        """The nodes of each panel."""
        return self.nodes.shape[1]

    def part(self, first: int, stop: int) -> "Panels":
        """Keep a run of whole panels, given by its times' positions."""
        a, b = np.searchsorted(self.edges, [first, stop])
        return Panels(
            self.times[first:stop], self.edges[a : b + 1] - first, self.nodes[a:b], self.basis[:, first:stop]
        )

    def cost(self, sets: RiskSets) -> IntArray:
        """Count the points that each interval needs."""
        first, count = self._touched(sets)
        first = np.minimum(first, len(self.nodes) - 1)
        last, whole = np.maximum(first + count - 1, first), np.minimum(np.diff(self.edges), self.n_nodes)
        head = np.minimum(np.minimum(sets.last, self.edges[first + 1]) - sets.first, self.n_nodes)
        tail = np.minimum(sets.last - self.edges[last], self.n_nodes)
        between = np.cumsum(whole)[np.maximum(last - 1, first)] - np.cumsum(whole)[first]
        return head + np.where(count > 1, between + tail, 0)

    def points(self, sets: RiskSets) -> Points:
        """List the points of some intervals, in the intervals' order."""
        interval, panel = expand_ranges(*self._touched(sets))
        low = np.maximum(sets.first[interval], self.edges[panel])
        length = np.minimum(sets.last[interval], self.edges[panel + 1]) - low
        piece, k = expand_ranges(np.zeros_like(low), np.minimum(length, self.n_nodes))
        low, length = low[piece], length[piece]
        exact = length <= self.n_nodes
        time = np.where(exact, self.times[low + k], self.nodes[panel[piece], k])
        first = low + np.where(exact, self.n_nodes * len(self.times) + k, k * len(self.times))
        return Points(
            interval[piece], time, RiskSets(first, first + np.where(exact, 1, length), self.basis.size)
        )

    def gather(self, sums: FloatArray) -> FloatArray:
        """Turn sums on the lengthened axis into sums at the times."""
        return np.einsum("kt,ktj->tj", self.basis, sums.reshape(*self.basis.shape, -1))

    def spread(self, values: FloatArray) -> FloatArray:
        """Put values at the times, (n_times, width), on the lengthened axis."""
        return (self.basis[:, :, None] * values).reshape(self.basis.size, -1)

    def refine(
        self,
        sets: RiskSets,
        evaluate: Callable[[IntArray, FloatArray], FloatArray],
        max_width: float,
        tolerance: float = TOLERANCE,
    ) -> "Panels":
        """Halve panels until they are narrow enough and interpolate well; return self if they are.

        ``evaluate(intervals, times)`` gives the log relative hazard, and then the terms, in columns.
        """
        panels, suspect = self, np.arange(len(self.nodes))
        while self.n_nodes > 1 and len(suspect):
            first, last = panels.edges[suspect], panels.edges[suspect + 1]
            low, high = self.times[first], self.times[last - 1]
            interpolated = last - first > self.n_nodes
            failed = interpolated & (high - low > max_width)
            unknown = interpolated & ~failed
            if unknown.any():
                failed[unknown] = ~(panels._errors(suspect[unknown], sets, evaluate) <= tolerance)
            if not failed.any():
                break
            # Just off the middle, so that rounding cannot move a time of a regular grid across the cut.
            halves = zip(first[failed], last[failed], (low + 0.5000313 * (high - low))[failed], strict=True)
            cuts = np.array([a + np.searchsorted(self.times[a:b], middle) for a, b, middle in halves])
            cuts = np.clip(cuts, first[failed] + 1, last[failed] - 1)
            panels = Panels.of(self.times, np.union1d(panels.edges, cuts), self.n_nodes)
            suspect = np.searchsorted(panels.edges, np.union1d(first[failed], cuts))
        return panels

    def _errors(
        self, chosen: IntArray, sets: RiskSets, evaluate: Callable[[IntArray, FloatArray], FloatArray]
    ) -> FloatArray:
        """Measure each chosen panel's worst error on a sample of the intervals that it interpolates."""
        first, last = self.edges[chosen], self.edges[chosen + 1]
        probes = np.column_stack([first, (first + last) // 2, last - 1]).ravel()
        probed = RiskSets(
            np.searchsorted(probes, sets.first), np.searchsorted(probes, sets.last), len(probes)
        )
        interval, probe = expand_ranges(probed.first, probed.last - probed.first)
        owner = probe // 3
        length = np.minimum(sets.last[interval], last[owner]) - np.maximum(sets.first[interval], first[owner])
        share = _PROBES / np.bincount(probe)[probe]
        # Multiples of the golden ratio thin out the intervals evenly.
        kept = (length > self.n_nodes) & (interval * 0.6180339887498949 % 1 < share)
        interval, probe, owner = interval[kept], probes[probe[kept]], owner[kept]

        times = np.column_stack([self.times[probe], self.nodes[chosen[owner]]])
        with np.errstate(all="ignore"):
            values = evaluate(np.repeat(interval, times.shape[1]), times.ravel())
            values = values.reshape(*times.shape, values.shape[1])
            change = values[:, 1:] - values[:, :1]
            change[:, :, 0] = np.expm1(change[:, :, 0])
            error = np.abs(np.einsum("ki,ikj->ij", self.basis[:-1, probe], change)).max(axis=1)
        worst = np.zeros(len(chosen))
        np.maximum.at(worst, owner, np.nan_to_num(error, nan=np.inf))
        return worst

    def _touched(self, sets: RiskSets) -> tuple[IntArray, IntArray]:
        """Give each interval's first panel, and how many it meets."""
        first = np.searchsorted(self.edges, sets.first, side="right") - 1
        return first, np.where(sets.last > sets.first, np.searchsorted(self.edges, sets.last) - first, 0)
