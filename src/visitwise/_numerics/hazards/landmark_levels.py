"""A factor on the baseline at each landmark, for stacked risk sets whose hazard drifts from one landmark to the next.

It is the landmark's observed over its expected events, with the coefficients held as they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.scaling import independent_columns
from visitwise._numerics.solver import invert

# A factor adds noise, so it needs a drift that is clearly no chance, and a landmark with this many events.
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


def drifting(observed: FloatArray, expected: FloatArray, counts: FloatArray) -> IntArray:
    """List the landmarks that get a factor: none, unless a robust score test rejects a common level.

    `observed` and `expected` are each subject's events at each landmark, and a subject stands for `counts` subjects.
    """
    chosen = np.flatnonzero(np.minimum(counts @ observed, counts @ expected) >= _FEWEST_EVENTS)
    if len(chosen) < 2:
        return chosen[:0]
    residuals, share = (observed - expected)[:, chosen], counts @ expected[:, chosen]
    # The common level takes up the residuals' sum, which leaves one contrast fewer than there are landmarks.
    contrasts = (residuals - np.outer(residuals.sum(axis=1), share / share.sum()))[:, 1:]
    variance = (contrasts.T * counts) @ contrasts
    kept = independent_columns(variance, tolerance=1e-8)
    score = (counts @ contrasts)[kept]
    p_value = (
        special.chdtrc(kept.sum(), score @ invert(variance[np.ix_(kept, kept)]) @ score) if kept.any() else 1
    )
    return chosen if p_value < _SIGNIFICANCE else chosen[:0]


def log_levels(observed: FloatArray, expected: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give the log factors and their standard errors, from each cluster's weighted events at each landmark.

    The errors leave out the level that the landmarks share, which the baseline's own covariance holds.
    """
    total, factor = observed.sum(axis=0), observed.sum(axis=0) / expected.sum(axis=0)
    residuals = observed - factor * expected
    influence = residuals / total - residuals.sum(axis=1, keepdims=True) / total.sum()
    return np.log(factor), np.linalg.norm(influence, axis=0)
