"""Proportional hazards whose terms are Gaussian forecasts that move between visits.

With terms h(u), the first of which are markers with covariance Σ(u), the relative hazard is
exp(η), η = κ'h + ½κ'Σκ, and ∂η/∂κ = g = h + Σκ. The estimating function is Σ (z − z̄) over events,
where z̄ is the hazard-weighted mean in the risk set. `power` says how Σ enters:

0. not at all, z = h: Cox's partial likelihood for the mean forecast;
1. in the hazard only, z = h: the expected-hazard equation (5.4);
2. in both, z = g: the partial likelihood of the induced hazard.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches, lower_triangle, symmetric
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.panels import Panels
from visitwise._numerics.hazards.risk_sets import RiskSets, Tally, running_total
from visitwise._numerics.solver import Evaluation, Solution, solve

BATCH_POINTS = 20_000
# Forecasts are kept between iterations up to this many numbers an interval; the rest are made anew.
_KEPT_PER_INTERVAL, _KEPT_ANYWAY = 200, 20_000_000


class Terms(NamedTuple):
    """The terms h at some points, and the lower triangles of Σ, which have no columns at power 0."""

    mean: FloatArray
    covariance: FloatArray

    def tilt(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give η and g."""
        linear, d = self.mean @ coef, int(np.sqrt(2 * self.covariance.shape[1]))
        if d == 0:
            return linear, self.mean
        (i, j), entry = lower_triangle(d), np.arange(self.covariance.shape[1])
        multiplier = np.zeros((len(entry), len(coef)))
        multiplier[entry, i], multiplier[entry, j] = coef[j], coef[i]
        gradient = self.covariance @ multiplier
        linear += gradient @ coef / 2
        gradient += self.mean
        return linear, gradient


class Source(Protocol):
    """Evaluates intervals, given in increasing order, at times on the baseline's clock."""

    power: int
    n_terms: int
    n_markers: int

    def terms(self, intervals: IntArray, time: FloatArray) -> Terms:
        """Give the terms."""

    def sensitivity(
        self, intervals: IntArray, time: FloatArray, coef: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Differentiate in the process's parameters.

        Give the markers' part of z, summed with the first column of `weights`, and η, summed with each
        of the other columns.
        """


class Batch(NamedTuple):
    """The points of some intervals, with their terms."""

    interval: IntArray
    time: FloatArray
    sets: RiskSets
    terms: Terms


class Averages(NamedTuple):
    """At each event time: the sum S₀ of the relative hazards, Breslow's increment d / S₀, z̄ and ḡ."""

    total: FloatArray
    increments: FloatArray
    z: FloatArray
    g: FloatArray


@dataclass
class Events:
    """One cause's events: the interval that each ends, the index of its time, and its terms."""

    interval: IntArray
    index: IntArray
    terms: Terms


def make_batch(source: Source, panels: Panels, sets: RiskSets, part: slice) -> Batch:
    """Evaluate a slice of the intervals at their points."""
    interval, time, placed = panels.points(RiskSets(sets.first[part], sets.last[part], sets.n_times))
    interval = interval + part.start
    return Batch(interval, time, placed, source.terms(interval, time))


def probe(source: Source, coef: FloatArray, intervals: IntArray, time: FloatArray) -> FloatArray:
    """Give η and the terms side by side, for `Panels.refine`."""

    def one_part(part: slice) -> FloatArray:
        terms = source.terms(intervals[part], time[part])
        return np.column_stack([terms.tilt(coef)[0], terms.mean])

    parts = [slice(i, i + BATCH_POINTS) for i in range(0, max(len(time), 1), BATCH_POINTS)]
    return np.vstack(list(map_threads(one_part, parts)))


class ForecastCox:
    """The risk sets of all causes. Interval i is at risk at the times that `sets` gives it."""

    def __init__(self, source: Source, sets: RiskSets, panels: Panels, max_width: float) -> None:
        self.source, self.sets, self.max_width = source, sets, max_width
        self.panels, self.parts = panels, list[slice]()
        self._kept: dict[int, Batch] = {}
        self._store = Terms(np.empty((0, 0)), np.empty((0, 0)))
        self._refine(np.zeros(source.n_terms))

    def events(self, intervals: IntArray) -> Events:
        """Describe the events that end some intervals."""
        index = self.sets.last[intervals] - 1
        return Events(intervals, index, self.source.terms(intervals, self.panels.times[index]))

    def fit(self, events: Events, alpha: float) -> Solution:
        """Solve for κ under the penalty ½ alpha ‖κ‖², on panels that are fine enough at the solution."""

        def evaluate(coef: FloatArray) -> Evaluation:
            return self.evaluate(coef, events, alpha)

        checked = np.zeros(self.source.n_terms)

        def adapt(coef: FloatArray) -> bool:
            # The last, tiny steps cannot change which panels are needed.
            if np.abs(coef - checked).max() < 0.01:
                return False
            checked[:] = coef
            return self._refine(coef)

        return solve(evaluate, checked, max_iter=50, max_step=1.0, adapt=adapt)

    def evaluate(self, coef: FloatArray, events: Events, alpha: float) -> Evaluation:
        """Give the estimating function and minus its derivative; `extra` holds the `Averages`."""
        power, d = self.source.power, self.source.n_markers
        counts = np.bincount(events.index, minlength=self.sets.n_times)
        means = self._averages(coef, counts)
        baseline = running_total(self.panels.spread(means.increments[:, None]))[:, 0]

        def second_moments(k: int) -> FloatArray:
            batch = self.batch(k)
            linear, g = batch.terms.tilt(coef)
            expected = np.exp(linear) * batch.sets.growth(baseline)
            moments = ((g if power == 2 else batch.terms.mean).T * expected) @ g
            if power == 2:
                moments[:d, :d] += symmetric(expected @ batch.terms.covariance)
            return moments

        information = alpha * np.eye(len(coef)) - (means.z.T * counts) @ means.g
        for moments in map_threads(second_moments, range(len(self.parts))):
            information += moments
        linear, g = events.terms.tilt(coef)
        if power == 2:
            information[:d, :d] -= symmetric(events.terms.covariance.sum(axis=0))
        score = (g if power == 2 else events.terms.mean).sum(axis=0) - counts @ means.z - alpha * coef
        objective = linear.sum() - np.log(means.total[events.index]).sum() - alpha * coef @ coef / 2
        return Evaluation(score, information, None if power == 1 else float(objective), means)

    def batch(self, k: int) -> Batch:
        """Give the k-th batch of points."""
        if k in self._kept:
            return self._kept[k]
        batch = make_batch(self.source, self.panels, self.sets, self.parts[k])
        if self._places[k + 1] <= len(self._store.mean):
            place = slice(self._places[k], self._places[k] + len(batch.time))
            self._store.mean[place], self._store.covariance[place] = batch.terms
            batch = self._kept[k] = batch._replace(terms=Terms(*(part[place] for part in self._store)))
        return batch

    def _averages(self, coef: FloatArray, counts: IntArray) -> Averages:
        power, p, d = self.source.power, len(coef), self.source.n_markers

        def columns(k: int) -> tuple[RiskSets, FloatArray, FloatArray]:
            batch = self.batch(k)
            linear, g = batch.terms.tilt(coef)
            own = [batch.terms.mean[:, :d]] if power == 1 else []
            return batch.sets, np.hstack([np.ones((len(g), 1)), g, *own]), np.exp(linear)

        tally = Tally(self.panels.basis.size, 1 + p + d * (power == 1))
        for sets, values, weights in map_threads(columns, range(len(self.parts))):
            tally.add(sets, values, weights)
        sums = self.panels.gather(tally.close())
        means = sums[:, 1:] / sums[:, :1]
        z = np.hstack([means[:, p:], means[:, d:p]]) if power == 1 else means
        return Averages(sums[:, 0], counts / sums[:, 0], z, means[:, :p])

    def _refine(self, coef: FloatArray) -> bool:
        """Make the panels fine enough at `coef`, and say whether they changed."""
        panels = self.panels.refine(self.sets, partial(probe, self.source, coef), self.max_width)
        if panels is self.panels and self.parts:
            return False
        costs, d = panels.cost(self.sets), self.source.n_markers
        self.panels, self.parts, self._kept = panels, batches(costs, BATCH_POINTS), {}
        self._places = np.cumsum([0] + [costs[part].sum() for part in self.parts])
        # One block, since kept arrays among the threads' temporaries would fragment the heap.
        widths = self.source.n_terms, (self.source.power > 0) * d * (d + 1) // 2
        room = max(_KEPT_ANYWAY, _KEPT_PER_INTERVAL * len(costs)) // (4 + sum(widths))
        del self._store
        self._store = Terms(*(np.empty((min(room, self._places[-1]), width)) for width in widths))
        return True
