"""Risk sets for the hazard of one cause's cumulative incidence (Fine and Gray), for rows that enter at time zero.

Without competing events they are Cox's, with one interval for each row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.incidence import recent_rate
from visitwise._numerics.hazards.product_limit import kaplan_meier
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.hazards.tied_baseline import HeavyTies

# After a competing event a row stays at risk with its chance of being uncensored, which is followed in this many steps.
_STEPS = 4


@dataclass(frozen=True)
class Subdistribution:
    """Weighted intervals (start, stop] of `n_rows` rows. `repeats` is the rows that one real event is counted in.

    An event after the time `late` counts `late_weight` times in the likelihood, and so does the baseline there.
    """

    n_rows: int
    row: IntArray
    start: FloatArray
    stop: FloatArray
    event: BoolArray
    weights: FloatArray
    repeats: float
    late: float = np.inf
    late_weight: float = 1.0

    @classmethod
    def of(
        cls,
        stop: FloatArray,
        event: BoolArray,
        weights: FloatArray,
        repeats: float = 1.0,
        competing: Any = False,
    ) -> "Subdistribution":
        """Lay out rows that end in the event, in a competing one or in censoring. Rows of no weight are left out."""
        rows = np.flatnonzero(weights)
        parts = [(rows, np.zeros(len(rows)), stop[rows], event[rows], weights[rows])]
        later = np.flatnonzero(competing & (weights > 0))
        times = np.unique(stop[event & (weights > 0)])
        if len(later) and len(times):
            distinct, censoring = kaplan_meier(stop, ~event & ~competing, weights)
            uncensored = censoring.survival[np.searchsorted(distinct, times)]
            at_own_time = censoring.survival[np.searchsorted(distinct, stop[later])]
            begin = 0.0
            for own in np.array_split(
                np.arange(len(times)), min(len(times), 1 if uncensored[-1] == 1 else _STEPS)
            ):
                kept = stop[later] < times[own[-1]]
                chance = np.minimum(uncensored[own].mean() / at_own_time[kept], 1)
                start, end = np.maximum(stop[later[kept]], begin), np.full(kept.sum(), times[own[-1]])
                parts.append(
                    (later[kept], start, end, np.zeros(len(end), dtype=bool), weights[later[kept]] * chance)
                )
                begin = times[own[-1]]
        row, start, end, ended, weight = map(np.concatenate, zip(*parts, strict=True))
        return cls(len(stop), row, start, end, ended, weight, repeats)

    @cached_property
    def times(self) -> FloatArray:
        """The distinct event times."""
        return np.unique(self.stop[self.event])

    @cached_property
    def sets(self) -> RiskSets:
        """Who is at risk at those."""
        return RiskSets.of(self.start, self.stop, self.times)

    @cached_property
    def event_weights(self) -> FloatArray:
        """What each interval's event counts for; 0 if it has none."""
        return self.weights * self.event * np.where(self.stop > self.late, self.late_weight, 1.0)

    @property
    def n_events(self) -> float:
        """The weighted number of real events."""
        return float(self.event_weights.sum()) / self.repeats

    def only(self, rows: BoolArray) -> "Subdistribution":
        """Keep the intervals of some rows."""
        kept = rows[self.row]
        return replace(
            self, **{name: getattr(self, name)[kept] for name in ("row", "start", "stop", "event", "weights")}
        )

    def likelihood(self, terms: FloatArray) -> PartialLikelihood:
        """Give the partial likelihood for the rows' terms."""
        exposure = Exposure.of(terms[self.row], self.sets).weighted(self.weights)
        ended = np.flatnonzero(self.event)
        return PartialLikelihood(
            exposure,
            ended,
            self.sets.last[ended] - 1,
            terms[self.row[ended]],
            weights=self.event_weights[ended],
        )

    def increments(self, score: FloatArray, *, for_risks: bool = False) -> FloatArray:
        """Give Breslow's steps at `times` for the rows' log relative hazards; `for_risks`, allow for `HeavyTies`."""
        increments = self.likelihood(score[:, None]).evaluate(np.ones(1)).extra.increments
        ties = HeavyTies.find(self.sets, self.weights, np.flatnonzero(self.event)) if for_risks else None
        if ties is None:
            return increments
        return increments * ties.factors(
            lambda interval, time: np.exp(score[self.row[interval]]) * increments[time]
        )

    def baseline(self, score: FloatArray) -> FloatArray:
        """Give Breslow's cumulative hazard at `times`."""
        return np.cumsum(self.increments(score))

    def recent_growth(self) -> float:
        """Give the recent rate of Nelson and Aalen's cumulative hazard, as a share of its total."""
        increments = self.increments(np.zeros(self.n_rows))
        return recent_rate(self.times, increments, 0, float(self.stop.max())) / increments.sum()

    def observed_and_expected(self, score: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give each row's weighted events, and those expected at a relative hazard of 1 under a score's baseline."""
        expected = self.weights * self.sets.over_intervals(self.increments(score))
        return sum_by_group(self.event_weights, self.row, self.n_rows), sum_by_group(
            expected, self.row, self.n_rows
        )
