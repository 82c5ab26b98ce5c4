"""The parameters of `MultiScale` as the solver sees them, their weak priors, and the way to the filter's.

A marker has the coefficients of its mean; the logs of its components' standard deviations, of their rates and of their
initial standard deviations over the stationary ones; and three logits for its outliers. A block has, for each
component, the entries below the diagonal of a unit triangle, whose normalised rows are the Cholesky factor of a
correlation matrix.

The maps take leading axes and complex numbers, for `complex_step`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.markers.multiscale.filter import BlockModel

# An outlier's normal score has this standard deviation, and outliers are at most this share of the measurements.
# More would let ordinary changes, as of a dose, pass for outliers, and bands far ahead would be too narrow.
OUTLIER_DEVIATION, _MOST_OUTLIERS = 2.0, 0.05
# The prior of a correlation matrix is its determinant to this power, which is worth about twice as many observations.
CORRELATION_PRIOR = 2.0


class MarkerParameters(NamedTuple):
    """One marker's parameters on the normal scale, along the last axis."""

    coef: Any
    deviation: Any  # stationary, of the level, the mean-reverting components and the noise
    rates: Any
    initial_ratio: Any
    outlier_share: Any
    jump_share: Any  # of outliers within the marker's range, and beyond it


@dataclass(frozen=True)
class MarkerShape:
    """What is fixed about one marker's model. It is part of saved models.

    A binary marker's scores have no scale of their own, so their variance over the measurements is set to 1. That
    needs the `design_covariance` there, and some quantiles of the time `elapsed` since the first visit.
    """

    n_terms: int
    n_scales: int
    has_outliers: bool
    least_noise: float
    design_covariance: FloatArray | None = None
    elapsed: FloatArray | None = None

    @property
    def n_params(self) -> int:
        """The number of parameters."""
        return self.n_terms + 3 * self.n_scales + 5

    def read(self, params: Any) -> MarkerParameters:
        """Spell out the solver's parameters."""
        coef = params[..., : self.n_terms]
        positive = np.exp(params[..., self.n_terms :])
        c = self.n_scales
        deviation = positive[..., : c + 2]
        rates = positive[..., c + 2 : 2 * c + 2]
        ratio = positive[..., 2 * c + 2 : -3]
        shares = positive[..., -3:] / (1 + positive[..., -3:])
        if self.elapsed is not None:
            remaining = np.exp(-2 * rates[..., None] * self.elapsed).mean(axis=-1)
            variance = (deviation**2).sum(axis=-1) + (
                deviation[..., 1:-1] ** 2 * (ratio**2 - 1) * remaining
            ).sum(axis=-1)
            scale = np.sqrt(variance + ((coef @ self.design_covariance) * coef).sum(axis=-1))[..., None]
            coef, deviation = coef / scale, deviation / scale
        outlier_share = self.has_outliers * _MOST_OUTLIERS * shares[..., :1]
        return MarkerParameters(coef, deviation, rates, ratio, outlier_share, shares[..., 1:])

    def prior(self, usual_gap: float) -> tuple[FloatArray, FloatArray]:
        """Give the means and standard deviations of independent normal priors, for time in units of a usual follow-up.

        The rates lie between that unit and the marker's `usual_gap`. With few data, the priors share out the variance
        and keep a component's meaning alike in all markers, so that it can be correlated.
        """
        slow, fast = np.log(0.5), np.log(max(0.5 / usual_gap, 3.0))
        rates = np.linspace(fast, slow, self.n_scales) if self.n_scales != 1 else [(fast + slow) / 2]
        means = [
            np.zeros(self.n_terms),
            np.full(self.n_scales + 2, -0.8),
            rates,
            np.zeros(self.n_scales),
            [-1.5, 0, -1],
        ]
        deviations = [3.0, 1.0, 1.0 if self.n_scales > 1 else 2.0, 0.7, 1.5]
        return np.concatenate(means), np.repeat(deviations, [len(part) for part in means])


def n_correlations(n_markers: int, n_scales: int) -> int:
    """Count a block's correlations."""
    return (n_scales + 2) * n_markers * (n_markers - 1) // 2


def unit_triangles(params: Any, n_markers: int, n_scales: int) -> Any:
    """Lay out a block's parameters, (..., components, markers, markers)."""
    triangles = np.zeros((*params.shape[:-1], n_scales + 2, n_markers, n_markers), params.dtype) + np.eye(
        n_markers
    )
    i, j = np.nonzero(np.tri(n_markers, k=-1))
    triangles[..., i, j] = params.reshape(*params.shape[:-1], n_scales + 2, len(i))
    return triangles


def correlations(params: Any, n_markers: int, n_scales: int) -> Any:
    """Give the correlations of the levels, of each mean-reverting component's shocks, and of the noise."""
    triangles = unit_triangles(params, n_markers, n_scales)
    factors = triangles / np.sqrt((triangles**2).sum(axis=-1, keepdims=True))
    return factors @ factors.swapaxes(-1, -2)


def block_model(shapes: list[MarkerShape], own: Any, shared: Any) -> BlockModel:
    """Spell out the parameters of a block: its markers' `own`, one marker after another, and its correlations."""
    b, size = len(shapes), shapes[0].n_params
    markers = [shape.read(own[..., k * size : (k + 1) * size]) for k, shape in enumerate(shapes)]
    coef, deviation, rates, ratio, share, jump = (
        np.concatenate([values[..., None] for values in part], axis=-1) for part in zip(*markers, strict=True)
    )

    def outer(values: Any) -> Any:
        return values[..., :, None] * values[..., None, :]

    stationary = outer(deviation)
    if b > 1:
        # Components that revert at different rates cannot be as alike as their shocks are.
        stationary[..., 1:-1, :, :] *= 2 * outer(np.sqrt(rates)) / (rates[..., :, None] + rates[..., None, :])
        stationary = stationary * correlations(shared, b, shapes[0].n_scales)
    stationary[..., -1, :, :] += np.diag([shape.least_noise for shape in shapes])
    initial = np.zeros(stationary.shape, stationary.dtype)
    initial[..., 1:-1, :, :] = stationary[..., 1:-1, :, :] * (outer(ratio) - 1)
    outliers = np.concatenate([share / (1 - share), jump], axis=-2).swapaxes(-1, -2)
    parts = coef.swapaxes(-1, -2), stationary, initial, rates.reshape(*own.shape[:-1], -1), outliers
    return BlockModel(*map(np.ascontiguousarray, parts))


def flattened(model: BlockModel) -> Any:
    """List the numbers of models along a first axis, in the order of the filter's gradient."""
    n = len(model.stationary)
    return np.concatenate(
        [part.reshape(len(part), -1).repeat(n // len(part), axis=0) for part in model], axis=1
    )


def unflattened(numbers: FloatArray, shapes: list[MarkerShape]) -> BlockModel:
    """Undo `flattened` for one model."""
    b, c = len(shapes), shapes[0].n_scales
    parts, first = [], 0
    for shape in [(b, shapes[0].n_terms), (c + 2, b, b), (c + 2, b, b), (c * b,), (b, 3)]:
        parts.append(numbers[first : (first := first + math.prod(shape))].reshape(shape))
    return BlockModel(*parts)
