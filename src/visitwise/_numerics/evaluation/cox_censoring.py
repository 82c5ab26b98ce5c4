"""Censoring weights from a Cox model whose covariates change at the visits."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.hazards.cox import CoxFit, PartialLikelihood
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.sandwich import influence
from visitwise._numerics.scaling import Scaling

# Efron's sum over a subject's copies is a Riemann sum, which more copies than these hardly change.
_MAX_COPIES = 100


class CoxWindow(Window):
    """G = exp(−Σ a(u) r(u)) over the censoring times u, where r = exp(β'z) at the last visit before u.

    The jumps a(u) are Kalbfleisch and Prentice's. Unlike Breslow's they stay right when many are censored
    at once, and give the Kaplan-Meier curve at β = 0.

    The visits are sorted by `subject`, a position in `time`, and by `visit_time`. Each subject has one at
    or before the landmark, and someone must be censored inside the window. Sampling `weights` must be
    positive. The censoring weights mean nothing unless `fit` converged.
    """

    def __init__(
        self,
        time: FloatArray,
        code: IntArray,
        landmark: float,
        horizon: float,
        weights: FloatArray | None = None,
        *,
        subject: IntArray,
        visit_time: FloatArray,
        covariates: FloatArray,
    ) -> None:
        super().__init__(time, code, landmark, horizon, weights)
        # An event leaves just before the censorings that are tied with it.
        leaves = np.minimum(np.where(code > 0, np.nextafter(self.time, -np.inf), self.time), self.end)
        next_visit = np.where(np.diff(subject, append=-1) == 0, np.roll(visit_time, -1), np.inf)
        start, stop = np.maximum(visit_time, landmark), np.minimum(next_visit, leaves[subject])
        used = stop > start
        start, stop, self._subject = start[used], stop[used], subject[used]
        self._ends = self.censored[self._subject] & (stop == leaves[self._subject])

        self._weight = self.sample_weight[self._subject]
        self.fit, at_risk = _fit_weighted(covariates[used], start, stop, self._ends, self._weight)
        self._standard = self.fit.scaling.apply(covariates[used])
        self._staying = replace(at_risk, last=at_risk.last - self._ends)
        self._end_time = self._staying.last[self._ends]

    @cached_property
    def _rate(self) -> FloatArray:
        return np.exp(self._standard @ self.fit.solution.params)

    @cached_property
    def _jumps(self) -> FloatArray:
        """Solve Σ_censored w g(a, r) = Σ_staying w r at each time, where g = r / (exp(a r) − 1)."""
        staying, weight = self._staying.at_times(self._rate, self._weight), self._weight[self._ends]
        # The left side is convex and falls, so Newton's method rises to the root from Breslow's jump.
        jumps = self._by_time(weight) / (staying + self._by_time(weight * self._rate[self._ends]))
        for _ in range(200):
            g, slope = self._censored_terms(jumps)
            step = (self._by_time(g) - staying) / self._by_time(slope)
            jumps = jumps + step
            if (step <= 1e-13 * jumps).all():
                break
        return jumps

    def _censored_terms(self, jumps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give w g and −w ∂g/∂a for each censored subject."""
        rate, weight = self._rate[self._ends], self._weight[self._ends]
        hazard = jumps[self._end_time] * rate
        g = rate * np.exp(-hazard) / -np.expm1(-hazard)
        return weight * g, weight * g * (g + rate)

    @cached_property
    def _coef_influence(self) -> FloatArray:
        return influence(self.fit.score_residuals(), self.fit.information)

    def _by_time(self, values: FloatArray) -> FloatArray:
        return sum_by_group(values, self._end_time, len(self.fit.times))

    def _inverse_probability(self, end: float) -> FloatArray:
        hazard = self._rate * self._staying.over_intervals(self._jumps * (self.fit.times <= end))
        return np.exp(sum_by_group(hazard, self._subject, len(self)))

    def influence(self, terms: FloatArray) -> FloatArray:
        """Add the shares of the jumps and of β to each subject's term."""
        if terms.ndim > 1:
            return np.apply_along_axis(self.influence, 0, terms)
        staying, rate, z = self._staying, self._rate, self._standard
        g, slope = self._censored_terms(self._jumps)
        # How far the sum moves when one time's equation is pushed by one.
        scaled = terms[self._subject] * rate
        leverage = staying.at_times(scaled) / self._by_time(slope)
        through_jumps = -self._weight * rate * staying.over_intervals(leverage)
        through_jumps[self._ends] += g * leverage[self._end_time]

        # β moves the rates, and with them each time's equation.
        gradient = (scaled * staying.over_intervals(self._jumps) + through_jumps) @ z
        gradient -= (slope * (self._jumps * leverage)[self._end_time]) @ z[self._ends]
        through_coef = self._coef_influence @ gradient
        return terms + sum_by_group(through_jumps + through_coef, self._subject, len(self))


def _fit_weighted(
    covariates: FloatArray, start: FloatArray, stop: FloatArray, ends: BoolArray, weights: FloatArray
) -> tuple[CoxFit, RiskSets]:
    """Fit the hazard of censoring with Efron's ties.

    That rule counts tied subjects, and the copies of a repeated subject are tied. So where all weights are whole
    numbers, a censoring is entered once for each copy. Other weights are treated as R's coxph treats them.
    """
    censored = np.flatnonzero(ends)
    whole = (weights == np.round(weights)).all()
    copies = np.minimum(weights[censored], _MAX_COPIES).astype(int) if whole else np.ones(len(censored), int)
    censored, shares = np.repeat(censored, copies), np.repeat(weights[censored] / copies, copies)
    times, time = np.unique(stop[censored], return_inverse=True)
    scaling = Scaling.of(covariates, baseline=True)
    standard = scaling.apply(covariates)
    sets = RiskSets.of(start, stop, times)
    exposure = Exposure.of(standard, sets).weighted(weights)
    likelihood = PartialLikelihood(exposure, censored, time, standard[censored], ties="efron", weights=shares)
    return CoxFit.of(likelihood, times, scaling), sets
