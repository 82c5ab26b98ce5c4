"""The normal score of a new measurement, which may be an outlier."""

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.markers.links import Scores
from visitwise._numerics.markers.multiscale.model import OUTLIER_DEVIATION


def score_quantile(mean: FloatArray, deviation: FloatArray, outlier_share: float, level: float) -> FloatArray:
    """Give a quantile of the mixture of each forecast with the outliers' distribution."""
    z = special.ndtri(level)
    ordinary = mean + z * deviation
    if outlier_share == 0:
        return ordinary
    # It lies between the two parts' own quantiles.
    low, high = np.minimum(ordinary, z * OUTLIER_DEVIATION), np.maximum(ordinary, z * OUTLIER_DEVIATION)
    for _ in range(36):
        middle = (low + high) / 2
        below = _distribution(middle, mean, deviation, outlier_share) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def normal_residuals(
    scores: Scores, mean: FloatArray, deviation: FloatArray, outlier_share: float
) -> FloatArray:
    """Give the normal quantile of each score's place in its forecast; for an interval, of the middle of its places."""
    if outlier_share == 0 and np.array_equal(scores.low, scores.high):
        return (scores.low - mean) / deviation
    # Each side is worked out from its own tail, which keeps the digits.
    below = (
        sum(_distribution(bound, mean, deviation, outlier_share) for bound in (scores.low, scores.high)) / 2
    )
    above = (
        sum(_distribution(-bound, -mean, deviation, outlier_share) for bound in (scores.low, scores.high)) / 2
    )
    return np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))


def _distribution(
    score: FloatArray, mean: FloatArray, deviation: FloatArray, outlier_share: float
) -> FloatArray:
    return (1 - outlier_share) * special.ndtr((score - mean) / deviation) + outlier_share * special.ndtr(
        score / OUTLIER_DEVIATION
    )
