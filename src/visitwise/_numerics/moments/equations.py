"""Estimating equations for a mean vector and a covariance matrix, with diagonal working variances.

A moment is one outcome's mean, or one entry of the upper triangle of the covariance. Each is compared
with its target, the outcome or the product of two residuals: Σ w ∂m/∂θ (target − m) / V = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.derivatives import central_differences
from visitwise._numerics.solver import Evaluation, Solution, solve


class Moment(NamedTuple):
    """A moment at each visit, and its derivatives in the parameters numbered `params`."""

    value: FloatArray
    jacobian: FloatArray
    params: IntArray


Moments = Callable[[FloatArray], list[Moment]]


def pairs(n_outcomes: int) -> list[tuple[int, int]]:
    """List the upper triangle of a covariance matrix, row by row."""
    return [(j, k) for j in range(n_outcomes) for k in range(j, n_outcomes)]


def differentiate(
    function: Callable[[FloatArray], FloatArray], params: FloatArray, sizes: FloatArray
) -> list[Moment]:
    """Evaluate a function that gives (n_visits, n_moments), with central differences.

    `sizes` are the parameters' typical sizes, for those that are near zero.
    """
    value = function(params)
    jacobian = central_differences(function, params, 1e-5 * np.maximum(np.abs(params), sizes))
    return [Moment(value[:, k], jacobian[:, k], np.arange(len(params))) for k in range(value.shape[1])]


@dataclass(frozen=True)
class MomentEquations:
    """The equations of one table. The first `n_mean` parameters are the mean's.

    `weights` has a column for each outcome, and is zero where that outcome does not count.
    """

    mean: Moments
    covariance: Moments
    n_mean: int
    y: FloatArray
    weights: FloatArray

    def solve(self, start: FloatArray, *, modelled: bool) -> Solution:
        """Fit the mean and then the covariance by least squares; if `modelled`, go on from there."""
        params = start.copy()
        unsettled = np.zeros(len(start), dtype=bool)
        n_iter = 0
        stages = [(slice(0, self.n_mean), "mean"), (slice(self.n_mean, None), "covariance")]
        for free, stage in stages + ([(slice(None), "both")] if modelled else []):
            found = self._solve_stage(params, free, stage)
            params[free], unsettled[free] = found.params, found.unsettled
            n_iter = n_iter + found.n_iter
        return Solution(params, found.evaluation, n_iter, unsettled)

    def scores(self, params: FloatArray, *, modelled: bool) -> tuple[FloatArray, FloatArray]:
        """Give each visit's term of the equations, and minus their derivative."""
        terms = self._terms(params, "both", modelled)
        scores = np.zeros((len(self.y), len(params)))
        for term in terms:
            scores[:, term.own] += term.instrument * term.residual[:, None]
        return scores, _add_up(terms, len(params))[1]

    def _solve_stage(self, params: FloatArray, free: slice, stage: str) -> Solution:
        def evaluate(trial: FloatArray) -> Evaluation:
            full = params.copy()
            full[free] = trial
            terms = self._terms(full, stage, stage == "both")
            score, information = _add_up(terms, len(params))
            objective = None if stage == "both" else -sum(float(t.weight @ t.residual**2) for t in terms) / 2
            return Evaluation(score[free], information[free, free], objective)

        # In these units, a step of one moves the moments by about one standard deviation.
        with np.errstate(all="ignore"):
            first = evaluate(params[free])
            size = np.sqrt(self.weights.sum() / np.diag(first.information))
        size = np.where(np.isfinite(size) & (size > 0), size, 1.0)

        def scaled(trial: FloatArray) -> Evaluation:
            found = evaluate(trial * size)
            return Evaluation(found.score * size, found.information * np.outer(size, size), found.objective)

        found = solve(scaled, params[free] / size, max_iter=200, tolerance=1e-8, max_step=np.inf)
        return Solution(found.params * size, found.evaluation, found.n_iter, found.unsettled)

    def _terms(self, params: FloatArray, stage: str, modelled: bool) -> list["_Term"]:
        means = self.mean(params)
        entries = pairs(self.y.shape[1])
        covariances = [] if stage == "mean" else self.covariance(params)
        residuals = [
            np.where(w > 0, y - m.value, 0.0) for y, m, w in zip(self.y.T, means, self.weights.T, strict=True)
        ]
        variances: Sequence[FloatArray | float]
        if modelled:
            # A variance that is not positive makes the equations NaN, so the solver steps back.
            found = [c.value for c, (j, k) in zip(covariances, entries, strict=True) if j == k]
            variances = [np.where(v > 0, v, np.nan) for v in found]
        else:
            variances = [
                float(np.var(y[w > 0])) or 1.0 for y, w in zip(self.y.T, self.weights.T, strict=True)
            ]

        terms = []
        if stage != "covariance":
            for mean, residual, weight, variance in zip(
                means, residuals, self.weights.T, variances, strict=True
            ):
                own = mean.params < self.n_mean
                terms.append(_Term.of(mean, own, weight / variance, residual, []))
        for covariance, (j, k) in zip(covariances, entries, strict=False):
            # A product of two normal residuals has the variance Σⱼⱼ Σₖₖ + Σⱼₖ².
            variance = variances[j] * variances[k] + (covariance.value**2 if modelled else 0.0)
            weight = np.minimum(self.weights[:, j], self.weights[:, k]) / variance
            through_mean = [(means[j], residuals[k]), (means[k], residuals[j])] if stage == "both" else []
            excess = residuals[j] * residuals[k] - covariance.value
            terms.append(_Term.of(covariance, covariance.params >= self.n_mean, weight, excess, through_mean))
        return terms


class _Term(NamedTuple):
    """One moment's part in the equations of the parameters `own`: instrument' residual."""

    own: IntArray
    instrument: FloatArray
    weight: FloatArray
    residual: FloatArray
    moment: Moment
    through_mean: list[tuple[Moment, FloatArray]]

    @classmethod
    def of(
        cls,
        moment: Moment,
        own: np.ndarray,
        weight: FloatArray,
        residual: FloatArray,
        through_mean: list[tuple[Moment, FloatArray]],
    ) -> "_Term":
        jacobian = moment.jacobian if own.all() else moment.jacobian[:, own]
        return cls(moment.params[own], jacobian * weight[:, None], weight, residual, moment, through_mean)


def _add_up(terms: list[_Term], n_params: int) -> tuple[FloatArray, FloatArray]:
    score, information = np.zeros(n_params), np.zeros((n_params, n_params))
    for term in terms:
        score[term.own] += term.residual @ term.instrument
        information[np.ix_(term.own, term.moment.params)] += term.instrument.T @ term.moment.jacobian
        for mean, other_residual in term.through_mean:
            information[np.ix_(term.own, mean.params)] += (term.instrument.T * other_residual) @ mean.jacobian
    return score, information


def correlation(
    first: Moment, second: Moment, both: Moment, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Give ρ = Σⱼₖ / √(Σⱼⱼ Σₖₖ) and its delta-method variance; NaN where a variance is not positive."""
    one, other = (np.where(moment.value > 0, moment.value, np.nan) for moment in (first, second))
    root = np.sqrt(one * other)
    rho = both.value / root
    gradient = np.zeros((len(rho), len(covariance)))
    for moment, slope in ((both, 1 / root), (first, -rho / (2 * one)), (second, -rho / (2 * other))):
        gradient[:, moment.params] += slope[:, None] * moment.jacobian
    return rho, np.einsum("ij,ij->i", gradient @ covariance, gradient)
