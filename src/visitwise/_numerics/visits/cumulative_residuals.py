"""Cumulative sums of a rates model's residuals, and their distribution when the model holds.

The checks are those of Lin, Wei, Yang and Ying (2000). Visits within a subject are dependent, so the
distribution comes from Σᵢ Gᵢ × (subject i's influence on the sum), with standard normal Gᵢ. That is the sum's
derivative when subject i gets the weight 1 + εGᵢ and the coefficients follow, which is taken numerically.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import CoxFit

_STEP = 1e-7
# The omnibus check is a supremum over this many times and covariate vectors.
_N_PERIODS = 10
_N_CORNERS = 30


@dataclass(frozen=True)
class Check:
    """One cumulative sum: its kind, its term's column or None, and where it is evaluated."""

    kind: str
    column: int | None
    grid: FloatArray


class CumulativeResiduals:
    """The checks of a fit with Breslow's ties.

    `covariates` are the intervals' terms in the user's units, and `steady` marks those that do not
    move with time. `influence` is each subject's, on the standardised coefficients.
    """

    def __init__(
        self, fit: CoxFit, covariates: FloatArray, steady: BoolArray, subject: IntArray, influence: FloatArray
    ) -> None:
        self.fit, self.subject, self.influence = fit, subject, influence
        events = fit.likelihood.interval
        linear = np.round((covariates - fit.center)[:, steady] @ fit.coef[steady], 10)
        axes: list[tuple[str, int | None, FloatArray]]
        axes = [("functional form", int(j), covariates[:, j]) for j in np.flatnonzero(steady)]
        axes += [("link", None, linear)] if steady.all() and len(steady) > 1 else []
        self.checks: list[Check] = []
        self.ranks: list[IntArray] = []
        for kind, column, values in axes:
            grid, rank = np.unique(values, return_inverse=True)
            self.checks.append(Check(kind, column, grid))
            self.ranks.append(rank)
        self.checks += [Check("proportional rates", j, fit.times) for j in range(len(steady))]

        middles = ((np.arange(_N_CORNERS) + 0.5) / _N_CORNERS * len(events)).astype(int)
        corners = covariates[events[np.argsort(linear[events], kind="stable")[middles]]][:, steady]
        self.below = np.array([(covariates[:, steady] <= corner).all(axis=1) for corner in corners], float)
        period_ends = np.quantile(fit.likelihood.time, np.arange(1, _N_PERIODS + 1) / _N_PERIODS)
        self.so_far = (np.arange(len(fit.times))[:, None] <= period_ends).astype(float)
        self.checks.append(Check("omnibus", None, np.arange(float(_N_CORNERS * _N_PERIODS))))
        self.observed = self._sums(np.ones(len(subject)), fit.solution.params)

    def simulate(self, n_simulations: int, rng: np.random.RandomState) -> Iterator[list[FloatArray]]:
        """Yield draws of all the sums under the model."""
        for _ in range(n_simulations):
            shift = _STEP * rng.standard_normal(len(self.influence))
            moved = self._sums(1 + shift[self.subject], self.fit.solution.params + shift @ self.influence)
            yield [(after - before) / _STEP for after, before in zip(moved, self.observed, strict=True)]

    def is_void(self, draw: list[FloatArray]) -> BoolArray:
        """Mark sums that the fit forces to zero, such as the functional form of a binary term."""
        return np.array([np.abs(path).max() for path in draw]) < 1e-4 * np.sqrt(len(self.fit.likelihood.time))

    def _sums(self, weights: FloatArray, coef: FloatArray) -> list[FloatArray]:
        events = self.fit.likelihood
        exposure = events.exposure.weighted(weights)
        n_times = len(self.so_far)
        total, moment = exposure.totals(coef)
        counted = weights[events.interval] * events.event_weights
        increments = sum_by_group(counted, events.time, n_times) / total
        # Each interval's residual up to the end of each period; the last period ends with follow-up.
        residuals = sum_by_group(counted[:, None] * self.so_far[events.time], events.interval, len(weights))
        residuals -= exposure.integrals(coef, increments[:, None] * self.so_far)
        score = sum_by_group(counted[:, None] * events.covariates, events.time, n_times)
        score -= increments[:, None] * moment
        return [
            *(np.cumsum(np.bincount(rank, weights=residuals[:, -1]), dtype=float) for rank in self.ranks),
            *np.cumsum(score, axis=0).T,
            (self.below @ residuals).ravel(),
        ]
