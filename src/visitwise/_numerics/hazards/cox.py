"""Cox's partial likelihood on start-stop intervals, which is also the proportional rates equation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.scaling import Scaling, dependent_columns, independent_columns
from visitwise._numerics.solver import Evaluation, Solution, solve

TIES = ("breslow", "efron")
# A variance within risk sets is a difference of sums, so it has fewer good digits than a design's.
_FLAT = 1e-10


@dataclass(frozen=True)
class RiskSetMeans:
    """What the likelihood knows at each event time, for one value of the coefficients.

    `increments` are the baseline's, and `center` is the mean covariate that goes with them. Under
    Efron's rule the tied events are only partly at risk; `forgone` and `forgone_moment` are what they
    miss of the increment and of its product with the centre, and `event_center` is their own centre.
    """

    increments: FloatArray
    center: FloatArray
    event_center: FloatArray
    forgone: FloatArray | None = None
    forgone_moment: FloatArray | None = None


@dataclass(frozen=True)
class PartialLikelihood:
    """Events among the intervals of an `Exposure`.

    Event e lies in the interval ``interval[e]`` at the time numbered ``time[e]``, with ``covariates[e]``.
    Every time has an event.
    """

    exposure: Exposure
    interval: IntArray
    time: IntArray
    covariates: FloatArray
    ties: str = "breslow"

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give the log-likelihood, the score and the information, with `RiskSetMeans` as the extra."""
        return self._evaluate(coef) if coef.any() else self._at_zero

    @cached_property
    def _at_zero(self) -> Evaluation:
        """Both the check of the terms and the solver begin here."""
        return self._evaluate(np.zeros(self.covariates.shape[1]))

    @cached_property
    def _counts(self) -> FloatArray:
        return np.bincount(self.time, minlength=self.exposure.n_times).astype(float)

    def _evaluate(self, coef: FloatArray) -> Evaluation:
        (total, moment), counts = self.exposure.totals(coef), self._counts
        linear = self.covariates @ coef
        if self.ties == "breslow" or counts.max(initial=0) <= 1:
            center = moment / total[:, None]
            means = RiskSetMeans(counts / total, center, center)
            weighted = center if len(counts) == len(linear) else center * counts[:, None]
            log_total = float(counts @ np.log(total))
            taken: FloatArray = center.T @ weighted
        else:
            means, log_total, taken = self._efron(np.exp(linear), total, moment, counts)
        score = np.ones(len(linear)) @ self.covariates - counts @ means.event_center
        information = self.exposure.products(coef, means.increments) - taken
        return Evaluation(score, information, float(linear.sum() - log_total), means)

    def _efron(
        self, risk: FloatArray, total: FloatArray, moment: FloatArray, counts: FloatArray
    ) -> tuple[RiskSetMeans, float, FloatArray]:
        # The k-th of d tied events sees a risk set from which k/d of each of them has left.
        n_times = len(counts)
        time = np.repeat(np.arange(n_times), counts.astype(int))
        gone = (np.arange(len(time)) - (np.cumsum(counts) - counts)[time]) / counts[time]
        weighted = self.covariates * risk[:, None]
        left = total[time] - gone * sum_by_group(risk, self.time, n_times)[time]
        center = moment[time] - gone[:, None] * sum_by_group(weighted, self.time, n_times)[time]
        center /= left[:, None]
        increments, forgone = sum_by_group(1 / left, time, n_times), sum_by_group(gone / left, time, n_times)
        means = RiskSetMeans(
            increments,
            sum_by_group(center / left[:, None], time, n_times) / increments[:, None],
            sum_by_group(center, time, n_times) / counts[:, None],
            forgone,
            sum_by_group(center * (gone / left)[:, None], time, n_times),
        )
        taken = center.T @ center + (weighted.T * forgone[self.time]) @ self.covariates
        return means, float(np.log(left).sum()), taken

    def expected(self, coef: FloatArray, means: RiskSetMeans) -> FloatArray:
        """Give each interval's expected number of events."""
        expected = self.exposure.integrals(coef, means.increments)
        if means.forgone is not None:
            missed = np.exp(self.covariates @ coef) * means.forgone[self.time]
            expected -= sum_by_group(missed, self.interval, len(expected))
        return expected

    def score_residuals(self, coef: FloatArray, means: RiskSetMeans) -> FloatArray:
        """Give each interval's ∫ (z − z̄) dM; they add up to the score."""
        residuals = self.exposure.centered_integrals(coef, -means.increments, means.center)
        own = self.covariates - means.event_center[self.time]
        if means.forgone is not None and means.forgone_moment is not None:
            missed = self.covariates * means.forgone[self.time, None] - means.forgone_moment[self.time]
            own += np.exp(self.covariates @ coef)[:, None] * missed
        return residuals + sum_by_group(own, self.interval, len(residuals))

    def flat_terms(self) -> BoolArray:
        """Mark the standardised columns that are constant or collinear within the risk sets."""
        return dependent_columns(self._spread(), tolerance=_FLAT)

    def independent_terms(self) -> BoolArray:
        """Mark the standardised columns that add something to the earlier ones within the risk sets."""
        if not self.flat_terms().any():
            return np.ones(self.covariates.shape[1], dtype=bool)
        return independent_columns(self._spread(), tolerance=_FLAT)

    def _spread(self) -> FloatArray:
        return self._at_zero.information / len(self.time)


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
        """Maximise a likelihood whose columns were standardised by `scaling`."""
        return cls(likelihood, times, scaling, solve(likelihood.evaluate, np.zeros(len(scaling.scale))))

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


def fit_cox(
    covariates: FloatArray, start: FloatArray, stop: FloatArray, event: BoolArray, *, ties: str = "breslow"
) -> CoxFit:
    """Fit intervals (start, stop] with constant covariates, of which there may be none.

    An interval with an `event` must not be empty. A term that is flat in the risk sets is skipped
    without a word: ``fit.likelihood.flat_terms()`` marks such terms.
    """
    scaling = Scaling.of(covariates, baseline=True)
    standard = scaling.apply(covariates)
    times, time = np.unique(stop[event], return_inverse=True)
    exposure = Exposure.of(standard, RiskSets.of(start, stop, times))
    likelihood = PartialLikelihood(exposure, np.flatnonzero(event), time, standard[event], ties)
    return CoxFit.of(likelihood, times, scaling)
