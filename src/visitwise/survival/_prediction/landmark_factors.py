"""A factor on the baseline at each landmark, for stacked risk sets whose risk drifts from one landmark to the next.

It is the recalibration that makes the landmark's mean risk the observed one, with the coefficients held as they are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.hazard_recalibration import (
    LandmarkSample,
    correction_times,
    fit_correction,
    risk_at_horizon,
)
from visitwise._numerics.sandwich import score_test
from visitwise._tables.subject_weights import are_counts
from visitwise.survival.linear._cox_fit import RiskModel

# A factor adds noise, so it needs a drift that is clearly no chance, and a landmark that expects this many events.
_SIGNIFICANCE, _FEWEST_EVENTS = 1e-3, 20


@dataclass(frozen=True)
class LandmarkLevels:
    """The log factors and their standard errors, (n_causes, n_landmarks); part of saved models."""

    landmarks: FloatArray
    values: FloatArray
    errors: FloatArray

    def factors(self, landmarks: FloatArray) -> FloatArray:
        """Give each cause's factor, (n, n_causes): log-linear between the landmarks, and flat beyond them."""
        return np.exp(np.column_stack([np.interp(landmarks, self.landmarks, own) for own in self.values]))

    def nudged(self, step: float) -> Iterator["LandmarkLevels"]:
        """Move each cause's factors in turn, by `step` standard errors."""
        for cause in np.flatnonzero(self.errors.any(axis=1)):
            values = self.values.copy()
            values[cause] += step * self.errors[cause]
            yield replace(self, values=values)


def fit_levels(
    model: RiskModel,
    weights: FloatArray,
    horizon: float,
    hazards: Callable[[IntArray, FloatArray], FloatArray],
) -> LandmarkLevels | None:
    """Give each cause's factors, or None if no cause drifts.

    `weights` are the subjects'. ``hazards(intervals, times)`` gives the cumulative hazards under one baseline.
    """
    intervals, causes, samples = model.intervals, model.intervals.causes, {}
    for landmark in np.unique(intervals.origin):
        own = np.flatnonzero(intervals.origin == landmark)
        window = KaplanMeierWindow(intervals.stop[own], intervals.code[own], 0.0, horizon, model.weights[own])
        if window.followed:
            predicted = hazards(own, correction_times(horizon, len(causes)))
            samples[landmark] = LandmarkSample(window, model.subject[own], predicted)
    scaled = np.array([_drifting(model, weights, list(samples.values()), k) for k in range(len(causes))])
    if not scaled.any():
        return None

    landmarks, values = np.array(list(samples)), np.zeros(scaled.shape)
    influence = np.zeros((len(weights), *scaled.shape))
    for j, sample in enumerate(samples.values()):
        if scaled[:, j].any():
            fit = fit_correction([sample], causes, scaled[:, j], len(weights), slope=False, to_mean=True)
            values[:, j], influence[:, scaled[:, j], j] = fit.correction.intercept, fit.influence
            scaled[:, j] &= fit.solution.converged  # no factor gives a risk of 1
    errors = np.zeros(scaled.shape)
    for k in np.flatnonzero(scaled.any(axis=1)):
        found = values[k, scaled[k]], _contrast_errors(model.by_cluster(influence[:, k, scaled[k]]))
        values[k], errors[k] = (np.interp(landmarks, landmarks[scaled[k]], part) for part in found)
    return LandmarkLevels(landmarks, values * scaled.any(axis=1, keepdims=True), errors)


def _drifting(model: RiskModel, weights: FloatArray, samples: list[LandmarkSample], k: int) -> BoolArray:
    """Mark the landmarks at which the k-th cause gets a factor: none, unless a robust score test rejects one level."""
    cause, repeats = int(model.intervals.causes[k]), are_counts(weights)
    counts = weights if repeats and len(np.unique(model.cluster)) == len(weights) else np.ones(len(weights))
    residuals, (observed, expected, lacking) = (
        np.zeros((len(weights), len(samples))),
        np.zeros((3, len(samples))),
    )
    for j, (window, subject, hazards) in enumerate(samples):
        case, risk, known = window.cases(cause), risk_at_horizon(hazards, k), window.weights()
        residuals[subject, j] = (window.influence(known * case) - weights[subject] * risk) / counts[subject]
        observed[j], expected[j] = known @ case, weights[subject] @ risk
        lacking[j] = known**2 / counts[subject] @ (risk * (1 - risk) - (case - risk) ** 2)
    # Unequal weights make the events worth fewer, as in Kish's effective size.
    per_event = 1.0 if repeats else np.average(model.weights, weights=model.weights)
    chosen = expected >= _FEWEST_EVENTS * per_event
    if chosen.sum() < 2:
        return np.zeros_like(chosen)
    # A landmark with few events by chance also seems to have a small variance. Rows that cancel make up for that.
    extra = np.diag(np.sqrt(np.maximum(lacking, 0) / 2))
    by_cluster = model.by_cluster(residuals)
    residuals, share = (
        np.vstack([by_cluster, extra, -extra])[:, chosen],
        expected[chosen] / expected[chosen].sum(),
    )
    # The common level takes up the residuals' sum, which leaves one contrast fewer than there are landmarks.
    contrasts = (residuals - np.outer(residuals.sum(axis=1), share))[:, 1:]
    p_value = score_test(contrasts, np.r_[counts[: len(by_cluster)], np.ones(2 * len(extra))])[2]
    return chosen & (observed > 0) & (p_value < _SIGNIFICANCE)


def _contrast_errors(influence: FloatArray) -> FloatArray:
    """Give the log factors' errors without the level that they share, which the baseline's own covariance holds."""
    precision = 1 / (influence**2).sum(axis=0)
    return np.linalg.norm(influence - (influence @ precision / precision.sum())[:, None], axis=0)
