"""Liang, Lu and Ying's shared frailty: what a count of visits says about a subject, and the outcome's equation.

Subject i has m visits where v = exp(γ'Z) L are expected, and L is Λ's growth over their follow-up. Standard errors
follow each step backwards: a subject's influence is the derivative of the estimate in that subject's weight.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import CoxFit
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.solver import invert

# A variance below this is the rounding error of a difference that is zero.
_NO_VARIANCE = 1e-10
# A subject who alone determines a term has a leverage of one, and no fit without them exists.
_MAX_LEVERAGE = 0.75


def excess_frailty(observed: FloatArray, expected: FloatArray, variance: float) -> FloatArray:
    """Give E[η − 1 | m] = σ² (m − v) / (1 + σ² v), for a gamma frailty η with mean 1 and variance σ²."""
    return variance * (observed - expected) / (1 + variance * expected)


@dataclass(frozen=True)
class VisitCounts:
    """A fitted rates model whose terms are fixed in time, seen subject by subject.

    `covariates` are standardised as in `cox`, and `influence` is on its coefficients.
    `visitor` is each event's subject.
    """

    cox: CoxFit
    covariates: FloatArray
    at_risk: RiskSets
    visitor: IntArray
    influence: FloatArray

    @cached_property
    def observed(self) -> FloatArray:
        """The counts m."""
        return np.bincount(self.visitor, minlength=len(self.covariates)).astype(float)

    @cached_property
    def expected(self) -> FloatArray:
        """The expected counts v."""
        return self._relative_rate * self._length

    @cached_property
    def variance(self) -> float:
        """The frailty's σ², from E[m (m − 1)] = (1 + σ²) v²."""
        variance = float(self.observed @ (self.observed - 1) / (self.expected @ self.expected) - 1)
        return variance if variance > _NO_VARIANCE else 0.0

    @property
    def excess(self) -> FloatArray:
        """The b = E[η − 1 | m]."""
        return excess_frailty(self.observed, self.expected, self.variance)

    @property
    def rate(self) -> FloatArray:
        """The w = m / L: given m, a subject's visits come at the rate w dΛ(t)."""
        return self.observed * self._per_length

    def carried(self, by_log_rate: FloatArray, by_excess: FloatArray) -> FloatArray:
        """Give what each subject adds to an equation U through γ, Λ and σ², from ∂U/∂log w and ∂U/∂b by subject."""
        m, v, variance = self.observed, self.expected, self.variance
        result, by_log_expected = np.zeros_like(by_excess), np.zeros_like(by_excess)
        if variance > 0:
            # ∂b/∂σ² = (m − v) / (1 + σ² v)², and ∂b/∂v = −σ² (1 + σ² m) / (1 + σ² v)².
            shrunk = by_excess / (1 + variance * v[:, None]) ** 2
            by_variance = (m - v) @ shrunk / (v @ v)
            result += np.outer(m * (m - 1) - (1 + variance) * v**2, by_variance)
            by_log_expected -= shrunk * (variance * (1 + variance * m) * v)[:, None]
            by_log_expected -= np.outer(2 * (1 + variance) * v**2, by_variance)
        # A step of Λ is part of L for everyone at risk. A subject moves it by dM / S⁰, and γ by −Z̄ dΛ.
        by_step = self.at_risk.at_times(by_log_expected - by_log_rate, self._per_length)
        means, steps = self.cox.means, self.cox.increments[:, None]
        per_risk = by_step / means.total[:, None]
        result += sum_by_group(per_risk[self.cox.likelihood.time], self.visitor, len(m))
        result -= self._relative_rate[:, None] * self.at_risk.over_intervals(per_risk * steps)
        by_coef = self.covariates.T @ by_log_expected - means.center.T @ (by_step * steps)
        return result + self.influence @ by_coef

    @cached_property
    def _relative_rate(self) -> FloatArray:
        return np.exp(self.covariates @ self.cox.solution.params)

    @cached_property
    def _length(self) -> FloatArray:
        return self.at_risk.over_intervals(self.cox.increments)

    @cached_property
    def _per_length(self) -> FloatArray:
        """1 / L, and zero for a subject in whose follow-up nobody came."""
        return np.divide(1, self._length, out=np.zeros(len(self._length)), where=self._length > 0)


@dataclass(frozen=True)
class CenteredTerms:
    """Columns D = c V(t) of the outcome's equation, with their means D̄(t) over the risk sets.

    For the fixed effects V is X and c is 1; for the random ones V is W and c is b. `factor` is c by subject.
    `at_risk` is weighted by w, or by one where an interval `is_baseline`, and `subject` is each interval's.
    `at_visits` is V at the visits, which lie in the intervals `interval` at the numbered times `time`.
    """

    at_risk: Exposure
    subject: IntArray
    is_baseline: BoolArray
    factor: FloatArray
    at_visits: FloatArray
    interval: IntArray
    time: IntArray

    @cached_property
    def values(self) -> FloatArray:
        """D at the visits."""
        return self.at_visits * self.factor[self.subject[self.interval], None]

    @property
    def deviation(self) -> FloatArray:
        """D − D̄ at the visits."""
        return self.values - self._means[1].take(self.time, axis=0)

    def derivatives(self, residual: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Differentiate Σ (D − D̄) e at fixed e, for each subject: in their weight within D̄, in log w, and in c."""
        total, center = self._means
        zero = np.zeros(self.at_visits.shape[1])
        per_risk = sum_by_group(residual, self.time, len(total)) / total
        own = self.at_risk.centered_integrals(zero, per_risk, np.zeros_like(center))
        at_risk = (
            self.at_risk.integrals(zero, center * per_risk[:, None]) - own * self.factor[self.subject, None]
        )
        by_factor = sum_by_group(self.at_visits * residual[:, None], self.interval, len(own)) - own
        by_subject = partial(sum_by_group, group=self.subject, n_groups=len(self.factor))
        return by_subject(at_risk), by_subject(at_risk * ~self.is_baseline[:, None]), by_subject(by_factor)

    @cached_property
    def _means(self) -> tuple[FloatArray, FloatArray]:
        assert self.at_risk.weights is not None
        zero = np.zeros(self.at_visits.shape[1])
        total = self.at_risk.totals(zero)[0]
        moment = self.at_risk.weighted(self.at_risk.weights * self.factor[self.subject]).totals(zero)[1]
        return total, moment / total[:, None]


def solve_frailty_equation(
    fixed: CenteredTerms, random: CenteredTerms | None, y: FloatArray, counts: VisitCounts | None
) -> tuple[FloatArray, FloatArray]:
    """Solve Σ (D − D̄) e = 0 over the visits, and give (β, θ) with each subject's influence on them.

    e is Y − D'(β, θ) less its mean over the visits. The paper keeps that mean, and since Σ (D − D̄) is zero
    only on average, its estimate changes when a constant is added to Y or to X.
    """
    parts = [fixed] if random is None else [fixed, random]
    values, deviation = np.hstack([p.values for p in parts]), np.hstack([p.deviation for p in parts])
    # Centring e is the same as centring D − D̄, which also accounts for the estimation of e's mean.
    deviation -= deviation.mean(axis=0)
    values = values - values.mean(axis=0)
    y = y - y.mean()
    bread = invert(deviation.T @ values)
    coef = bread @ (y @ deviation)
    residual = y - values @ coef

    visitor = fixed.subject[fixed.interval]
    n_subjects, n_fixed = len(fixed.factor), fixed.values.shape[1]
    by_weight, by_log_rate, by_excess = map(
        np.hstack, zip(*(p.derivatives(residual) for p in parts), strict=True)
    )
    scores = sum_by_group(deviation * residual[:, None], visitor, n_subjects) + by_weight
    by_excess[:, :n_fixed] = 0
    if random is not None:  # b is in the residuals too
        slope = random.at_visits @ coef[n_fixed:]
        by_excess -= sum_by_group(deviation * slope[:, None], visitor, n_subjects)
    if counts is not None:
        scores += counts.carried(by_log_rate, by_excess)
    return coef, _allow_for_leverage(scores, deviation, visitor) @ bread.T


def _allow_for_leverage(scores: FloatArray, deviation: FloatArray, visitor: IntArray) -> FloatArray:
    """Enlarge each subject's score to G (G − Gᵢ)⁻¹ Uᵢ, where Gᵢ is their part of G = Σ (D − D̄)(D − D̄)'.

    The frailest subjects have both the most visits and the largest b. They pull the fit towards themselves, so
    that their residuals understate their noise. This is one Newton step towards the fit without them.
    """
    if scores.shape[1] == 0:
        return scores
    own = np.stack([sum_by_group(deviation * d[:, None], visitor, len(scores)) for d in deviation.T], axis=1)
    total = own.sum(axis=0)
    leverage = np.einsum("ijk,kj->i", own, invert(total))
    own *= (_MAX_LEVERAGE / np.maximum(leverage, _MAX_LEVERAGE))[:, None, None]
    return np.linalg.solve(total - own, scores[:, :, None])[:, :, 0] @ total
