"""Features that are set against their own landmark, for the flexible learners. The last feature is the landmark."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.scaling import Scaling, weighted_quantile


class LandmarkScaling(NamedTuple):
    """Each feature's mean and spread at each landmark: counts, spreads and levels drift as histories lengthen."""

    landmarks: FloatArray
    center: FloatArray
    scale: FloatArray

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray, *, by_landmark: bool = True) -> "LandmarkScaling":
        """Measure weighted rows, `by_landmark` or all together."""
        overall = Scaling.of(values, baseline=True, weights=weights)
        if not by_landmark:
            return cls(np.zeros(1), overall.center[None], overall.scale[None])
        landmarks = np.unique(values[:, -1])
        center, scale = np.empty((2, len(landmarks), values.shape[1]))
        for k, landmark in enumerate(landmarks):
            at = values[:, -1] == landmark
            center[k] = np.average(values[at], axis=0, weights=weights[at])
            variance = np.average((values[at] - center[k]) ** 2, axis=0, weights=weights[at])
            scale[k] = np.maximum(np.sqrt(variance), overall.scale / 2)
        center[:, -1], scale[:, -1] = overall.center[-1], overall.scale[-1]
        return cls(landmarks, center, scale)

    def apply(self, values: FloatArray) -> FloatArray:
        """Standardise rows, between the two landmarks around each."""
        position = np.interp(values[:, -1], self.landmarks, np.arange(len(self.landmarks)))
        before, share = position.astype(int), (position % 1)[:, None]
        after = np.minimum(before + 1, len(self.landmarks) - 1)
        center, scale = (
            part[before] * (1 - share) + part[after] * share for part in (self.center, self.scale)
        )
        return (values - center) / scale


def usual_limits(features: FloatArray, weights: FloatArray) -> FloatArray:
    """Give the bounds of each feature's middle 99%, beyond which a learner should not extrapolate."""
    return np.array([weighted_quantile(column, np.array([0.005, 0.995]), weights) for column in features.T]).T


def with_smoothed_abs(z: FloatArray) -> FloatArray:
    """Put a smoothed absolute value beside each standardised feature, so that both of its ends can be dangerous."""
    return np.hstack([z, smoothed_abs(z)])


def smoothed_abs(z: FloatArray) -> FloatArray:
    """Give 2 √(1 + z²), which is a parabola near 0 and straight far from it."""
    return 2 * np.hypot(1, z)


def round_to_bits(values: FloatArray, bits: int) -> FloatArray:
    """Round to binary places. A tree's sums are then exact, so a change of unit cannot flip its ties."""
    return np.round(values * 2.0**bits) / 2.0**bits
