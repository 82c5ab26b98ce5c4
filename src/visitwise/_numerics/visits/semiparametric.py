"""Estimating equations that cancel an unspecified time trend by centring within risk sets.

Each is U(β) = Σ over visits of v (X − X̄(t)) e, where v is the visit's weight. Risk-set means weight a
subject by h, the rate of visits given X, and Y* stands in for the outcome between visits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, search_scattered, sum_by_group
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.solver import Evaluation


@dataclass(frozen=True)
class Centering:
    """The by-products of an evaluation: S⁰, X̄ and the mean of Y* by time, and X − X̄ and e by visit."""

    total: FloatArray
    center: FloatArray
    level: FloatArray
    deviation: FloatArray
    residual: FloatArray


@dataclass(frozen=True)
class CenteredEquation:
    """The data of an equation: `at_risk` is weighted by h, and `filled` by h Y*."""

    at_risk: Exposure
    filled: Exposure
    time: IntArray
    covariates: FloatArray
    y: FloatArray
    weights: FloatArray

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give U and its exact derivative, with a `Centering` as the extra."""
        raise NotImplementedError

    def risk_set_scores(self, coef: FloatArray, parts: Centering) -> FloatArray:
        """Give the derivative of U in the log of each interval's h: what it adds by being at risk."""
        raise NotImplementedError

    def refine(self, coef: FloatArray) -> bool:
        """Make interpolated sums accurate near `coef`, and say whether that changed them."""
        return False

    def visit_scores(self, parts: Centering) -> FloatArray:
        """Give each visit's term of U."""
        return parts.deviation * (self.weights * parts.residual)[:, None]

    def _through_means(
        self, at_risk_coef: FloatArray, filled_coef: FloatArray, parts: Centering, on_level: FloatArray
    ) -> FloatArray:
        """Give what each interval adds through X̄ and the mean of Y*, whose sums have these coefficients."""
        on_center = self._per_unit_at_risk(parts.residual, parts.total)
        scores = self.at_risk.centered_integrals(at_risk_coef, -on_center, parts.center)
        scores += self.at_risk.integrals(at_risk_coef, on_level * parts.level[:, None])
        scores -= self.filled.integrals(filled_coef, on_level)
        return scores

    def _per_unit_at_risk(self, values: FloatArray, total: FloatArray) -> FloatArray:
        """Add up the visits' weighted values at each time, and divide by S⁰."""
        return (sum_by_group((values.T * self.weights).T, self.time, len(total)).T / total).T

    @cached_property
    def _plain_means(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Σ h, the mean of X under h, and each visit's distance from it."""
        total, moment = self.at_risk.totals(np.zeros(self.covariates.shape[1]))
        center = moment / total[:, None]
        return total, center, self.covariates - center.take(self.time, axis=0)

    @cached_property
    def _filled_total(self) -> FloatArray:
        """Σ h Y* at each time."""
        return self.filled.totals(np.zeros(self.covariates.shape[1]))[0]


class IdentityEquation(CenteredEquation):
    """Lin and Ying's: e = Y − Ȳ* − β'(X − X̄)."""

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give U and its exact derivative."""
        total, center, deviation = self._plain_means
        level = self._filled_total / total - center @ coef
        residual = self.y - self.covariates @ coef - level[self.time]
        weighted = deviation.T * self.weights
        parts = Centering(total, center, level, deviation, residual)
        return Evaluation(weighted @ residual, weighted @ deviation, extra=parts)

    def risk_set_scores(self, coef: FloatArray, parts: Centering) -> FloatArray:
        """Give what each interval adds by being at risk."""
        zero = np.zeros(len(coef))
        on_level = self._per_unit_at_risk(parts.deviation, parts.total)
        scores = self._through_means(zero, zero, parts, on_level)
        return scores + self.at_risk.linear_integrals(coef, on_level)


class LogEquation(CenteredEquation):
    """e = Y − exp(β'X) ζ, where ζ = Σ h Y* / Σ h exp(β'X), and X̄ is weighted by h exp(β'X)."""

    def refine(self, coef: FloatArray) -> bool:
        """Follow exp(β'X)."""
        return self.at_risk.refine(coef)

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give U and its exact derivative."""
        total, moment = self.at_risk.totals(coef)
        center, level = moment / total[:, None], self._filled_total / total
        deviation = self.covariates - center.take(self.time, axis=0)
        fitted = np.exp(self.covariates @ coef) * level[self.time]
        residual = self.y - fitted
        # ∂X̄/∂β is the risk set's covariance of X, and ∂e/∂β = −fitted · (X − X̄).
        on_center = self._per_unit_at_risk(residual, total)
        information = self.at_risk.products(coef, on_center) - (moment.T * on_center) @ center
        information += (deviation.T * (self.weights * fitted)) @ deviation
        parts = Centering(total, center, level, deviation, residual)
        return Evaluation((self.weights * residual) @ deviation, information, extra=parts)

    def risk_set_scores(self, coef: FloatArray, parts: Centering) -> FloatArray:
        """Give what each interval adds by being at risk."""
        own = parts.deviation * np.exp(self.covariates @ coef)[:, None]
        return self._through_means(coef, np.zeros(len(coef)), parts, self._per_unit_at_risk(own, parts.total))


class TildeEquation(CenteredEquation):
    """e = Y exp(−β'X) less the mean of Y* exp(−β'X)."""

    def refine(self, coef: FloatArray) -> bool:
        """Follow exp(−β'X)."""
        return self.filled.refine(-coef)

    def evaluate(self, coef: FloatArray) -> Evaluation:
        """Give U and its exact derivative."""
        total, center, deviation = self._plain_means
        filled_total, filled_moment = self.filled.totals(-coef)
        level = filled_total / total
        own = self.y * np.exp(-(self.covariates @ coef))
        residual = own - level[self.time]
        slope = self.covariates * own[:, None] - (filled_moment / total[:, None]).take(self.time, axis=0)
        weighted = deviation.T * self.weights
        parts = Centering(total, center, level, deviation, residual)
        return Evaluation(weighted @ residual, weighted @ slope, extra=parts)

    def risk_set_scores(self, coef: FloatArray, parts: Centering) -> FloatArray:
        """Give what each interval adds by being at risk."""
        on_level = self._per_unit_at_risk(parts.deviation, parts.total)
        return self._through_means(np.zeros(len(coef)), -coef, parts, on_level)


def nearest_visit_starts(subject: IntArray, time: FloatArray, times: FloatArray) -> IntArray:
    """Find the first of the `times` at which each visit is its subject's nearest; ties go to the earlier."""
    # The margin keeps a time that is exactly midway on one side whatever the unit.
    midway = time[:-1] + np.diff(time) * (0.5 + 1e-9)
    return np.r_[0, np.where(np.diff(subject) == 0, search_scattered(times, midway, "right"), 0)]


def trend_knots(time: FloatArray, df: int) -> FloatArray:
    """Place the knots of a natural spline with `df` degrees of freedom at visit times."""
    return np.unique(np.quantile(time, np.linspace(0, 1, df + 1), method="inverted_cdf"))


def natural_spline(knots: FloatArray, heights: FloatArray, time: FloatArray) -> FloatArray:
    """Evaluate the natural cubic spline through the knots' heights; it is flat outside them."""
    from scipy.interpolate import CubicSpline

    if len(knots) == 1:
        return heights[np.zeros(len(time), dtype=int)]
    span = knots[-1] - knots[0]
    spline = CubicSpline((knots - knots[0]) / span, heights, bc_type="natural")
    return spline(np.clip((time - knots[0]) / span, 0, 1))
