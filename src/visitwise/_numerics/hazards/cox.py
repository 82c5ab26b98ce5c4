"""Cox's partial likelihood, with weights, ties and a ridge. It is also the proportional rates equation.

Every Cox fit in the package maximises this one. They differ in their time at risk: `exposure.Exposure` has
covariates that are known, and `forecast_exposure.ForecastExposure` has the markers' forecasts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group, weighted_products
from visitwise._numerics.hazards.forecast_moments import ForecastMoments, Method
from visitwise._numerics.scaling import Scaling, dependent_columns, independent_columns
from visitwise._numerics.solver import Evaluation, Solution, solve

TIES = ("breslow", "efron")
# A variance within risk sets is a difference of sums, so it has fewer good digits than a design's.
_FLAT = 1e-10


class TimeAtRisk(Protocol):
    """Sums over the risk sets. r is a weight times exp(η), g is ∂η/∂κ, and for known covariates g = z."""

    @property
    def n_times(self) -> int:
        """The number of event times."""

    def risk_sums(self, coef: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give Σ r, Σ r z and Σ r g at each time."""

    def products(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ by_time(t) Σ r (z g' + ∂z/∂κ)."""


@dataclass(frozen=True)
class RiskSetMeans:
    """What the likelihood knows at each event time, for one value of the coefficients.

    `total` is Σ r. `increments` are the baseline's, and `center` is the mean covariate that goes with them. Under
    Efron's rule the tied events are only partly at risk; `forgone` and `forgone_moment` are what they
    miss of the increment and of its product with the centre, and `event_center` is their own centre.
    """

    total: FloatArray
    increments: FloatArray
    center: FloatArray
    event_center: FloatArray
    forgone: FloatArray | None = None
    forgone_moment: FloatArray | None = None


@dataclass(frozen=True)
class PartialLikelihood:
    """Events among the intervals of some time at risk.

    Event e lies in the interval ``interval[e]`` at the time numbered ``time[e]``. It has ``covariates[e]``, with
    the covariance ``variance[e]`` if they are forecasts, and counts ``weights[e]`` times. The log-likelihood loses
    ½ Σ `ridge` κ². Strata are separate runs of times.
    """

    exposure: Any  # a TimeAtRisk; the residuals need an Exposure
    interval: IntArray
    time: IntArray
    covariates: FloatArray
    ties: str = "breslow"
    weights: FloatArray | None = None
    ridge: FloatArray | float = 0.0
    variance: FloatArray | None = None
    method: Method = Method.LANDMARK

    @cached_property
    def events(self) -> ForecastMoments:
        """The events' terms."""
        if self.variance is None:
            return ForecastMoments.known(self.covariates)
        return ForecastMoments(self.covariates, self.variance)

    @cached_property
    def event_weights(self) -> FloatArray:
        """The events' weights."""
        return np.ones(len(self.time)) if self.weights is None else self.weights

    @cached_property
    def counts(self) -> FloatArray:
        """The weighted number of events at each time."""
        return sum_by_group(self.event_weights, self.time, self.exposure.n_times)

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give the penalised log-likelihood, the score and the information, with `RiskSetMeans` as the extra."""
        plain, ridge = self._evaluate(coef) if coef.any() else self._at_zero, np.full(len(coef), self.ridge)
        # The expected-hazard equation is the gradient of nothing.
        objective = None if plain.objective is None else plain.objective - float(ridge @ coef**2) / 2
        return Evaluation(
            plain.score - ridge * coef, plain.information + np.diag(ridge), objective, plain.extra
        )

    @cached_property
    def _at_zero(self) -> Evaluation:
        """Both the check of the terms and the solver begin here."""
        return self._evaluate(np.zeros(self.covariates.shape[1]))

    def _evaluate(self, coef: FloatArray) -> Evaluation:
        exposure: TimeAtRisk = self.exposure
        sums, weights = exposure.risk_sums(coef), self.event_weights
        linear, z, g = self.events.at(coef, self.method)
        if self.ties == "efron" and np.bincount(self.time).max(initial=0) > 1:
            means, log_total, taken = self._efron(sums, weights * np.exp(linear), z, g)
        else:
            means, log_total, taken = self._breslow(*sums)
        score = weights @ z - self.counts @ means.event_center
        information = exposure.products(coef, means.increments) - taken
        information -= self.events.curvature(weights, self.method)
        objective = None if self.method == Method.EXPECTED_HAZARD else float(weights @ linear - log_total)
        return Evaluation(score, information, objective, means)

    def _breslow(
        self, total: FloatArray, z_sum: FloatArray, g_sum: FloatArray
    ) -> tuple[RiskSetMeans, float, FloatArray]:
        """Give the means, Σ log Σ r and Σ z̄ ḡ' over the events, each of which sees its whole risk set."""
        # With the times adjacent in memory, NumPy's inner loops are long.
        increments, center = self.counts / total, np.divide(z_sum.T, total, order="C").T
        taken = weighted_products(center, increments, g_sum)
        return RiskSetMeans(total, increments, center, center), float(self.counts @ np.log(total)), taken

    def _efron(
        self, sums: tuple[FloatArray, ...], risk: FloatArray, z: FloatArray, g: FloatArray
    ) -> tuple[RiskSetMeans, float, FloatArray]:
        # The k-th of d tied events sees a risk set from which k/d of each of them has left, and has their mean weight.
        n_times = len(self.counts)
        tied = np.bincount(self.time, minlength=n_times)
        time = np.repeat(np.arange(n_times), tied)
        gone = (np.arange(len(time)) - (np.cumsum(tied) - tied)[time]) / tied[time]
        weight = self.counts[time] / tied[time]

        def remaining(whole: FloatArray, of_events: FloatArray) -> FloatArray:
            return whole[time] - (sum_by_group(of_events, self.time, n_times)[time].T * gone).T

        def by_time(values: FloatArray) -> FloatArray:
            return sum_by_group(values, time, n_times)

        left = remaining(sums[0], risk)
        z_mean = remaining(sums[1], z * risk[:, None]) / left[:, None]
        g_mean = z_mean if sums[2] is sums[1] else remaining(sums[2], g * risk[:, None]) / left[:, None]
        step = weight / left
        increments, forgone = by_time(step), by_time(gone * step)
        means = RiskSetMeans(
            sums[0],
            increments,
            by_time(z_mean * step[:, None]) / np.where(tied > 0, increments, 1)[:, None],
            by_time(z_mean) / np.maximum(tied, 1)[:, None],
            forgone,
            by_time(z_mean * (gone * step)[:, None]),
        )
        missed = risk * forgone[self.time]
        taken = (z_mean.T * weight) @ g_mean + (z.T * missed) @ g + self.events.curvature(missed, self.method)
        return means, float(weight @ np.log(left)), taken

    def expected(self, coef: FloatArray, means: RiskSetMeans) -> FloatArray:
        """Give each interval's expected number of events."""
        expected = self.exposure.integrals(coef, means.increments)
        if means.forgone is not None:
            missed = self.event_weights * np.exp(self.covariates @ coef) * means.forgone[self.time]
            expected -= sum_by_group(missed, self.interval, len(expected))
        return expected

    def event_residuals(self, coef: FloatArray, means: RiskSetMeans) -> FloatArray:
        """Give each event's weighted z − z̄, with what Efron's rule spares it of its own risk set."""
        linear, z, _ = self.events.at(coef, self.method)
        own = z - means.event_center.take(self.time, axis=0)
        if means.forgone is not None and means.forgone_moment is not None:
            missed = z * means.forgone[self.time, None] - means.forgone_moment[self.time]
            own += np.exp(linear)[:, None] * missed
        return own if self.weights is None else own * self.weights[:, None]

    def score_residuals(self, coef: FloatArray, means: RiskSetMeans) -> FloatArray:
        """Give each interval's ∫ (z − z̄) dM; they add up to the score."""
        residuals = self.exposure.centered_integrals(coef, -means.increments, means.center)
        residuals += sum_by_group(self.event_residuals(coef, means), self.interval, len(residuals))
        return residuals

    def flat_terms(self) -> BoolArray:
        """Mark the standardised columns that are constant or collinear within the risk sets."""
        return dependent_columns(self._spread(), tolerance=_FLAT)

    def independent_terms(self) -> BoolArray:
        """Mark the standardised columns that add something to the earlier ones within the risk sets."""
        if not self.flat_terms().any():
            return np.ones(self.covariates.shape[1], dtype=bool)
        return independent_columns(self._spread(), tolerance=_FLAT)

    def _spread(self) -> FloatArray:
        # The forecasts' covariance is left out: it can make the information negative where no term is flat.
        zero, at_zero = np.zeros(self.covariates.shape[1]), self._at_zero
        spread = at_zero.information
        if self.method == Method.PARTIAL_LIKELIHOOD:
            spread = spread - self.exposure.curvature(zero, at_zero.extra.increments)
            spread += self.events.curvature(self.event_weights, self.method)
        return spread / self.event_weights.sum()


@dataclass(frozen=True)
class CoxFit:
    """A fitted model. It holds rows, so estimators do not keep it.

    The hazard's jump at ``times[k]`` is ``increments[k] * exp((z - center) @ coef)``, in the user's
    units. `information` and `score_residuals` are for the standardised columns: influence values
    return as ``values / scaling.scale``.
    """

    likelihood: PartialLikelihood
    times: FloatArray
    scaling: Scaling
    solution: Solution

    @classmethod
    def of(cls, likelihood: PartialLikelihood, times: FloatArray, scaling: Scaling) -> "CoxFit":
        """Maximise a likelihood on columns standardised by `scaling`, refining any interpolation on the way."""
        start = np.zeros(len(scaling.scale))
        return cls(
            likelihood, times, scaling, solve(likelihood.evaluate, start, adapt=likelihood.exposure.refine)
        )

    @property
    def coef(self) -> FloatArray:
        """The log hazard ratios."""
        return self.solution.params / self.scaling.scale

    @property
    def center(self) -> FloatArray:
        """The covariates that the baseline belongs to."""
        return self.scaling.center

    @property
    def means(self) -> RiskSetMeans:
        """The risk sets at the solution."""
        return self.solution.evaluation.extra

    @property
    def increments(self) -> FloatArray:
        """The baseline's jumps."""
        return self.means.increments

    @property
    def information(self) -> FloatArray:
        """Minus the derivative of the score."""
        return self.solution.evaluation.information

    @property
    def log_likelihood(self) -> float:
        """The log partial likelihood."""
        return float(self.solution.evaluation.objective or 0.0)

    def score_residuals(self) -> FloatArray:
        """Give each interval's share of the score, (n_intervals, n_terms)."""
        return self.likelihood.score_residuals(self.solution.params, self.means)
