"""A baseline that stays right when many events are tied.

Breslow's step d / n gives the risk 1 − exp(−d / n), where d / n of those at risk had the event. Here each step is
rescaled until the risks of those at risk add up to the events. Like Kalbfleisch and Prentice's, that gives
Kaplan-Meier's curve when all have the same hazard. Unlike theirs, it keeps the mean risk right even though heavy ties
pull the coefficients toward zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches, expand_ranges
from visitwise._numerics.hazards.risk_sets import RiskSets

# Breslow's baseline is kept unless, on average, an event shares its time with more than this many, who are more than
# this share of those at risk. Short of that, its risks are too low by about 0.006 at most.
_TIED, _SHARE = 3.0, 0.03
# A step that takes less than this share of those at risk stays as it is.
_SMALL_STEP = 0.005


class HeavyTies(NamedTuple):
    """Weighted intervals at risk, and the share of them that has an event of any cause at each time."""

    sets: RiskSets
    weights: FloatArray
    share: FloatArray

    @classmethod
    def find(cls, sets: RiskSets, weights: FloatArray, ended: IntArray) -> "HeavyTies | None":
        """Describe the ties of the intervals that end in an event, or give None if they are too few to matter."""
        time = sets.last[ended] - 1
        if np.bincount(time)[time].mean() <= _TIED:
            return None
        share = np.bincount(time, weights[ended], sets.n_times) / sets.at_times(weights)
        if np.average(share[time], weights=weights[ended]) <= _SHARE:
            return None
        # Where all at risk have an event, the cap keeps the step finite.
        return cls(sets, weights, np.minimum(share, 1 - 1e-6))

    def factors(self, hazard: Callable[[IntArray, IntArray], FloatArray]) -> FloatArray:
        """Give what each of Breslow's steps must be multiplied by.

        ``hazard(intervals, times)`` is Breslow's hazard of all causes in one step. One factor serves all causes,
        which then share those who leave as their hazards do.
        """
        large = np.flatnonzero(self.share >= _SMALL_STEP)
        first = np.searchsorted(large, self.sets.first)
        interval, time = expand_ranges(first, np.searchsorted(large, self.sets.last) - first)
        parts = batches(np.ones(len(time), dtype=int), 20_000)
        step = np.concatenate([hazard(interval[part], large[time[part]]) for part in parts])
        weights = self.weights[interval] / np.bincount(time, self.weights[interval])[time]

        # The mean risk is concave in the factor, so Newton's method rises to the root from Breslow's step.
        factors = np.ones(self.sets.n_times)
        for _ in range(200):
            staying = weights * np.exp(-factors[large][time] * step)
            change = (np.bincount(time, staying) - 1 + self.share[large]) / np.bincount(time, staying * step)
            factors[large] += change
            if (change <= 1e-10 * factors[large]).all():
                break
        return factors

    @property
    def increment_factor(self) -> FloatArray:
        """How much more than Breslow's the log of each step, −log(1 − d / n), moves with log d."""
        share = np.clip(self.share, 1e-9, 0.95)
        return share / (1 - share) / -np.log1p(-share)
