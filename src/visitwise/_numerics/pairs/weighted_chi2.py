"""The upper tail of a weighted sum of χ²₁ variables."""

import numpy as np
from scipy import optimize

from visitwise._numerics.arrays import FloatArray


def weighted_chi2_tail(value: float, weights: FloatArray) -> float:
    """Give P(Σ λ χ²₁ > value) for weights that are not negative, to about ten digits however small it is.

    The tail is ∫ M(s) exp(−s · value) / s ds / 2πi, with M the moment generating function. The path
    leaves the real axis at the saddle point, where nothing cancels, and leans to the right, where
    the integrand dies out exponentially instead of oscillating.
    """
    value, weights = value / weights.max(), weights / weights.max()
    if value < 1e-24:
        return 1.0
    if value > 1e4 + 10 * len(weights):
        return 0.0
    saddle = optimize.brentq(
        lambda s: (weights / (1 - 2 * weights * s)).sum() - value - 1 / s, 1e-9, 0.5 - 1e-12
    )
    step = 0.04  # the trapezoid rule in the log of the distance converges geometrically
    along = np.exp(np.arange(-40, 5 + max(0, -np.log(value)), step) + 1j * np.pi / 3)
    s = saddle + along
    integrand = np.exp(-np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - s * value) * along / s
    return float(np.clip(step * integrand.sum().imag / np.pi, 0, 1))
