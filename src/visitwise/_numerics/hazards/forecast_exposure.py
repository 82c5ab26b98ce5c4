"""Time at risk whose terms are forecasts that move between visits, for the partial likelihood in `cox`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.forecast_moments import ForecastMoments, Method
from visitwise._numerics.hazards.panels import Panels
from visitwise._numerics.hazards.risk_sets import RiskSets, Tally, running_total

BATCH_POINTS = 20_000
# A batch of wide points holds at most this many numbers.
_BATCH_VALUES = 4_000_000
# Forecasts are kept between iterations up to this many numbers an interval; the rest are made anew.
_KEPT_PER_INTERVAL, _KEPT_ANYWAY = 200, 20_000_000

Result = TypeVar("Result")


class HazardTermProvider(Protocol):
    """Evaluates intervals, given in increasing order, at times on the baseline's clock.

    The first `n_uncertain` of the terms have a covariance. Interpolating the terms may be off by `tolerance`.
    """

    method: Method
    n_terms: int
    n_uncertain: int
    tolerance: float

    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        """Give the standardised terms."""


class Batch(NamedTuple):
    """The points of some intervals, with their terms."""

    interval: IntArray
    time: FloatArray
    sets: RiskSets
    terms: ForecastMoments


def make_batch(provider: HazardTermProvider, panels: Panels, sets: RiskSets, part: slice | IntArray) -> Batch:
    """Evaluate some of the intervals at their points."""
    interval, time, placed = panels.points(RiskSets(sets.first[part], sets.last[part], sets.n_times))
    interval = interval + part.start if isinstance(part, slice) else part[interval]
    return Batch(interval, time, placed, provider.terms(interval, time))


def batch_points(provider: HazardTermProvider, most: int) -> int:
    """Give the number of points to evaluate at once: `most`, or fewer if each has many numbers."""
    return min(most, _BATCH_VALUES // max(sum(_widths(provider)), 1))


def probe(
    provider: HazardTermProvider, coef: FloatArray, intervals: IntArray, time: FloatArray
) -> FloatArray:
    """Give η and the terms side by side, for `Panels.refine`."""

    def one_part(part: slice) -> FloatArray:
        terms = provider.terms(intervals[part], time[part])
        return np.column_stack([terms.log_hazard(coef), terms.mean])

    size = batch_points(provider, BATCH_POINTS)
    return np.vstack(
        list(map_threads(one_part, [slice(i, i + size) for i in range(0, max(len(time), 1), size)]))
    )


class ForecastExposure:
    """The risk sets of all causes. Interval i has ``weights[i]``, and is at risk at the times that `sets` gives it."""

    def __init__(
        self,
        provider: HazardTermProvider,
        sets: RiskSets,
        weights: FloatArray,
        panels: Panels,
        max_width: float,
    ) -> None:
        self.provider, self.sets, self.weights, self.max_width = provider, sets, weights, max_width
        self.panels, self.parts, self.n_times = panels, list[slice](), sets.n_times
        self._kept: dict[int, Batch] = {}
        self._store = ForecastMoments(np.empty((0, 0)), np.empty((0, 0)))
        self.refine(np.zeros(provider.n_terms))

    def risk_sums(self, coef: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give Σ r, Σ r z and Σ r g at each time."""
        p = len(coef)
        # Only the expected-hazard equation has a z that differs from g.
        d = self.provider.n_uncertain if self.provider.method == Method.EXPECTED_HAZARD else 0

        def columns(batch: Batch) -> tuple[RiskSets, FloatArray, FloatArray]:
            linear, g = batch.terms.log_hazard(coef), batch.terms.gradient(coef)
            values = np.hstack([np.ones((len(g), 1)), g, batch.terms.mean[:, :d]])
            return batch.sets, values, np.exp(linear) * self.weights[batch.interval]

        tally = Tally(self.panels.basis.size, 1 + p + d)
        for sets, values, weights in self.map(columns):
            tally.add(sets, values, weights)
        sums = self.panels.gather(tally.close())
        g_sum = sums[:, 1 : 1 + p]
        return sums[:, 0], np.hstack([sums[:, 1 + p :], g_sum[:, d:]]) if d else g_sum, g_sum

    def products(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ by_time(t) Σ r (z g' + ∂z/∂κ)."""
        total, method = self.running_total(by_time[:, None])[:, 0], self.provider.method

        def one_batch(batch: Batch) -> FloatArray:
            linear, z, g = batch.terms.at(coef, method)
            expected = self.expected(batch, linear, total)
            return (z.T * expected) @ g + batch.terms.curvature(expected, method)

        return np.sum(list(self.map(one_batch)), axis=0)

    def curvature(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give the part of `products` that is in ∂z/∂κ."""
        total, method = self.running_total(by_time[:, None])[:, 0], self.provider.method

        def one_batch(batch: Batch) -> FloatArray:
            return batch.terms.curvature(self.expected(batch, batch.terms.log_hazard(coef), total), method)

        return np.sum(list(self.map(one_batch)), axis=0)

    def running_total(self, by_time: FloatArray) -> FloatArray:
        """Accumulate values at the times, (n_times, width), for `expected`."""
        return running_total(self.panels.spread(by_time))

    def expected(self, batch: Batch, linear: FloatArray, total: FloatArray) -> FloatArray:
        """Give each point's Σₜ r by_time(t), from its η and the `running_total` of `by_time`."""
        growth = batch.sets.growth(total)
        risk = np.exp(linear) * self.weights[batch.interval]
        growth *= risk if growth.ndim == 1 else risk[:, None]
        return growth

    def map(self, function: Callable[[Batch], Result]) -> Iterator[Result]:
        """Apply a function to every batch of points, in order."""
        return map_threads(lambda k: function(self._batch(k)), range(len(self.parts)))

    def refine(self, coef: FloatArray) -> bool:
        """Make the panels fine enough at `coef`, and say whether they changed."""
        panels = self.panels.refine(
            self.sets, partial(probe, self.provider, coef), self.max_width, self.provider.tolerance
        )
        if panels is self.panels and self.parts:
            return False
        costs, widths = panels.cost(self.sets), _widths(self.provider)
        self.panels, self._kept = panels, {}
        self.parts = batches(costs, batch_points(self.provider, BATCH_POINTS))
        self._places = np.cumsum([0] + [costs[part].sum() for part in self.parts])
        # One block, since kept arrays among the threads' temporaries would fragment the heap.
        room = max(_KEPT_ANYWAY, _KEPT_PER_INTERVAL * len(costs)) // (4 + sum(widths))
        del self._store
        self._store = ForecastMoments(*(np.empty((min(room, self._places[-1]), width)) for width in widths))
        return True

    def _batch(self, k: int) -> Batch:
        if k in self._kept:
            return self._kept[k]
        batch = make_batch(self.provider, self.panels, self.sets, self.parts[k])
        if self._places[k + 1] <= len(self._store.mean):
            place = slice(self._places[k], self._places[k] + len(batch.time))
            self._store.mean[place], self._store.covariance[place] = batch.terms
            batch = self._kept[k] = batch._replace(
                terms=ForecastMoments(*(part[place] for part in self._store))
            )
        return batch


def _widths(provider: HazardTermProvider) -> tuple[int, int]:
    d = 0 if provider.method == Method.LANDMARK else provider.n_uncertain
    return provider.n_terms, d * (d + 1) // 2
