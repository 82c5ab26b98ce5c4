"""The relative hazard that Gaussian forecasts induce.

With terms h, the first of which are forecasts with covariance Σ, the relative hazard is exp(η), where
η = κ'h + ½κ'Σκ and ∂η/∂κ = g = h + Σκ. The estimating function is Σ (z − z̄) over the events, where z̄ is the
hazard-weighted mean in the risk set.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, lower_triangle, symmetric


class Method(IntEnum):
    """How the forecasts' covariance enters. Saved models hold the values."""

    LANDMARK = 0  # not at all, z = h: Cox's partial likelihood for the mean forecast
    EXPECTED_HAZARD = 1  # in the hazard only, z = h: equation 5.4 of Clement (2011)
    PARTIAL_LIKELIHOOD = 2  # in both, z = g: the partial likelihood of the induced hazard


class ForecastMoments(NamedTuple):
    """The terms h at some points, and the lower triangles of Σ, which have no columns where it is not used."""

    mean: FloatArray
    covariance: FloatArray

    @classmethod
    def known(cls, terms: FloatArray) -> "ForecastMoments":
        """Describe terms that have no variance."""
        return cls(terms, terms[:, :0])

    @property
    def _triangle(self) -> tuple[IntArray, IntArray]:
        return lower_triangle(int(np.sqrt(2 * self.covariance.shape[1])))

    def log_hazard(self, coef: FloatArray) -> FloatArray:
        """Give η."""
        linear = self.mean @ coef
        if self.covariance.shape[1]:
            i, j = self._triangle
            linear += self.covariance @ (coef[i] * coef[j] / np.where(i == j, 2, 1))
        return linear

    def gradient(self, coef: FloatArray) -> FloatArray:
        """Give g."""
        if self.covariance.shape[1] == 0:
            return self.mean
        (i, j), entry = self._triangle, np.arange(self.covariance.shape[1])
        multiplier = np.zeros((len(entry), len(coef)))
        multiplier[entry, i], multiplier[entry, j] = coef[j], coef[i]
        gradient = self.covariance @ multiplier
        gradient += self.mean
        return gradient

    def at(self, coef: FloatArray, method: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give η, z and g."""
        linear, g = self.log_hazard(coef), self.gradient(coef)
        return linear, g if method == Method.PARTIAL_LIKELIHOOD else self.mean, g

    def curvature(self, weights: FloatArray, method: int) -> FloatArray:
        """Give the weighted sum of ∂z/∂κ."""
        total = np.zeros((self.mean.shape[1],) * 2)
        if method == Method.PARTIAL_LIKELIHOOD and self.covariance.shape[1]:
            covariance = symmetric(weights @ self.covariance)
            total[: len(covariance), : len(covariance)] = covariance
        return total
