"""Factors on the baseline at each landmark, for stacked risk sets whose hazard changes from one landmark to the next.

Here a drifting level gets one factor for each landmark: the recalibration that makes its mean risk the observed one,
with the coefficients held as they are. `baseline_shape` fits one for each piece of the horizon too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.hazard_recalibration import (
    LandmarkSample,
    correction_times,
    fit_correction,
    risk_at_horizon,
)
from visitwise._numerics.sandwich import score_test
from visitwise._tables.subject_weights import are_counts
from visitwise.survival._data.risk_intervals import Intervals

# A factor adds noise, so it needs a drift that is clearly no chance, and a landmark that expects this many events.
_SIGNIFICANCE, _FEWEST_EVENTS = 1e-3, 20


@dataclass(frozen=True)
class LandmarkFactors:
    """Log factors on the hazard, (n_causes, n_landmarks, n_pieces); part of saved models.

    The `edges` cut the time since the landmark into pieces, each of which includes its end. `errors` are the standard
    errors of a landmark's level, (n_causes, n_landmarks).
    """

    landmarks: FloatArray
    values: FloatArray
    errors: FloatArray
    edges: tuple[float, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, values=np.atleast_3d(state["values"]))  # format 2 has one piece

    def at(self, landmarks: FloatArray) -> FloatArray:
        """Give the factors, (n, n_pieces, n_causes): log-linear between the landmarks, and flat beyond them."""
        logs = np.apply_along_axis(lambda own: np.interp(landmarks, self.landmarks, own), 1, self.values)
        return np.exp(logs.transpose(1, 2, 0))

    def rescale(self, hazards: FloatArray, times: FloatArray, landmarks: FloatArray) -> FloatArray:
        """Rescale the increments of cumulative hazards, (n, n_times, n_causes), whose `times` include the edges."""
        factors = self.at(landmarks)[:, np.searchsorted(self.edges, times)]
        return np.cumsum(np.diff(hazards, axis=1, prepend=0) * factors, axis=1)

    def perturbed(self, step: float) -> Iterator["LandmarkFactors"]:
        """Move each cause's factors in turn, by `step` standard errors."""
        for cause in np.flatnonzero(self.errors.any(axis=1)):
            values = self.values.copy()
            values[cause] += step * self.errors[cause, :, None]
            yield replace(self, values=values)


LandmarkLevels = LandmarkFactors  # its name in format 2


def fit_landmark_factors(
    intervals: Intervals,
    subject: IntArray,
    weights: FloatArray,
    cluster: IntArray,
    horizon: float,
    hazards: Callable[[IntArray, FloatArray], FloatArray],
) -> LandmarkFactors | None:
    """Give each cause's factors, or None if no cause drifts.

    `subject` is each interval's, and `weights` and `cluster` are the subjects'. ``hazards(intervals, times)`` gives
    the cumulative hazards under one baseline.
    """
    causes = intervals.causes
    samples = {}
    for landmark in np.unique(intervals.origin):
        own = np.flatnonzero(intervals.origin == landmark)
        window = KaplanMeierWindow(
            intervals.stop[own], intervals.code[own], 0.0, horizon, weights[subject[own]]
        )
        if window.followed:
            predicted = hazards(own, correction_times(horizon, len(causes)))
            samples[landmark] = LandmarkSample(window, subject[own], predicted)
    # Unequal weights make the events worth fewer, as in Kish's effective size.
    fewest: Any = _FEWEST_EVENTS * (
        1.0 if are_counts(weights) else np.average(weights[subject], weights=weights[subject])
    )
    scaled = np.array(
        [_drifting([*samples.values()], weights, cluster, k, code, fewest) for k, code in enumerate(causes)]
    )
    if not scaled.any():
        return None

    landmarks = np.array(list(samples))
    values = np.zeros(scaled.shape)
    influence = np.zeros((len(weights), *scaled.shape))
    for j, sample in enumerate(samples.values()):
        if scaled[:, j].any():
            fit = fit_correction([sample], causes, scaled[:, j], len(weights), slope=False, to_mean=True)
            values[:, j], influence[:, scaled[:, j], j] = fit.correction.intercept, fit.influence
            scaled[:, j] &= fit.solution.converged  # no factor gives a risk of 1
    errors = np.zeros(scaled.shape)
    for k in np.flatnonzero(scaled.any(axis=1)):
        found = (
            values[k, scaled[k]],
            _contrast_errors(sum_by_group(influence[:, k, scaled[k]], cluster, cluster.max() + 1)),
        )
        values[k], errors[k] = (np.interp(landmarks, landmarks[scaled[k]], part) for part in found)
    return LandmarkFactors(landmarks, (values * scaled.any(axis=1, keepdims=True))[:, :, None], errors)


def _drifting(
    samples: list[LandmarkSample], weights: FloatArray, cluster: IntArray, k: int, code: int, fewest: float
) -> BoolArray:
    """Mark the landmarks at which the k-th cause gets a factor: none, unless a robust score test rejects one level.

    With rᵢⱼ cluster i's observed less expected events at landmark j, and sⱼ that landmark's share of the expected
    events, uᵢⱼ = rᵢⱼ − sⱼ Σₗ rᵢₗ is free of the common level. The statistic is (Σ uᵢ)' (Σ uᵢuᵢ')⁻¹ (Σ uᵢ), over all but
    one of the landmarks that expect the `fewest` events or more.
    """
    n_clusters = cluster.max() + 1
    # A whole-number weight stands for so many subjects, unless they share a cluster.
    copies = weights if are_counts(weights) and n_clusters == len(weights) else np.ones(len(weights))
    residuals: FloatArray = np.zeros((len(weights), len(samples)))
    observed, expected, variance_shortfall = np.zeros((3, len(samples)))
    for j, (window, subject, hazards) in enumerate(samples):
        case = window.cases(code)
        risk = risk_at_horizon(hazards, k)
        known = window.weights()
        residuals[subject, j] = (window.influence(known * case) - weights[subject] * risk) / copies[subject]
        observed[j] = known @ case
        expected[j] = weights[subject] @ risk
        variance_shortfall[j] = known**2 / copies[subject] @ (risk * (1 - risk) - (case - risk) ** 2)
    chosen = expected >= fewest
    if chosen.sum() < 2:
        return np.zeros_like(chosen)
    # A landmark with few events by chance also seems to have a small variance. Pairs of rows that cancel in Σ uᵢ
    # raise it to the binomial one.
    padding = np.diag(np.sqrt(np.maximum(variance_shortfall, 0) / 2))
    if n_clusters < len(weights):
        residuals = sum_by_group(residuals, cluster, n_clusters)
    residuals = np.vstack([residuals, padding, -padding])[:, chosen]
    contrasts = residuals - np.outer(residuals.sum(axis=1), expected[chosen] / expected[chosen].sum())
    p_value = score_test(contrasts[:, 1:], np.r_[copies[:n_clusters], np.ones(2 * len(padding))])[2]
    return chosen & (observed > 0) & (p_value < _SIGNIFICANCE)


def _contrast_errors(influence: FloatArray) -> FloatArray:
    """Give the log factors' errors without the level that they share, which the baseline's own covariance holds."""
    precision = 1 / (influence**2).sum(axis=0)
    return np.linalg.norm(influence - (influence @ precision / precision.sum())[:, None], axis=0)
