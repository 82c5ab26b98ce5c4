"""Models for a gap's conditional mean μ(θ) and variance σ²V²(θ), with their derivatives in θ.

θ holds the coefficients of the design's columns, then any further parameters.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.derivatives import central_differences

# A function of one value per row (the linear predictor, or the mean) and of the further parameters.
RowFunction = Callable[[FloatArray, FloatArray], FloatArray]


class Curve(NamedTuple):
    """One value per row, and its derivative in θ; None if that is zero."""

    value: FloatArray
    slope: FloatArray | None = None


class LinearMean:
    """μ = x'β."""

    def __init__(self, design: FloatArray) -> None:
        self.design = design

    def select(self, rows: slice) -> Self:
        """View some rows."""
        part = copy(self)
        part.design = self.design[rows]
        return part

    def value(self, theta: FloatArray) -> FloatArray:
        """Give μ."""
        return self.design @ theta

    def slope(self, theta: FloatArray) -> FloatArray:
        """Give ∂μ/∂θ, of shape (n_rows, n_params)."""
        return self.design

    def curvature(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Give the weighted sum of the rows' ∂²μ/∂θ∂θ'."""
        return np.zeros((len(theta), len(theta)))


class ShrinkageMean(LinearMean):
    """μⱼ = xⱼ'β + cⱼ Σₗ (Yₗ − xₗ'β) over the earlier gaps l, with cⱼ = ρ / (1 + (j − 2)ρ).

    That is the best linear prediction under a random intercept with intraclass correlation ρ.
    `previous` is the outcome of the row before, and `first_row` each row's subject's first.
    """

    def __init__(self, design: FloatArray, previous: FloatArray, first_row: IntArray) -> None:
        super().__init__(design)
        self.lag = np.arange(len(design)) - first_row - 1.0  # j − 2
        self.lowest = -1 / max(self.lag.max() + 1, 1)  # the bound of ρ
        # With each column adjacent in memory, NumPy's inner loops are long.
        self.past_design = np.cumsum(design.T, axis=1).T
        self.past_design -= design
        self.past_design -= self.past_design.T.take(first_row, axis=1).T
        total = np.cumsum(np.where(self.lag >= 0, previous, 0.0))
        self.past_outcome = total - total[first_row]

    def select(self, rows: slice) -> Self:
        """View some rows."""
        part = super().select(rows)
        part.lag = self.lag[rows]
        part.past_design = self.past_design[rows]
        part.past_outcome = self.past_outcome[rows]
        return part

    def pull(self, rho: float) -> tuple[FloatArray, FloatArray]:
        """Give c and ∂c/∂ρ; NaN unless −1 / (j − 1) < ρ < 1, as a correlation among j gaps is."""
        denominator = 1 + self.lag * rho
        inverse = 1 / np.where(denominator > max(0.0, -rho), denominator, np.nan)
        return rho * inverse, inverse * inverse

    def value(self, theta: FloatArray) -> FloatArray:
        """Give μ."""
        return self.design @ theta[:-1] + self.pull(theta[-1])[0] * self._past_residual(theta)

    def slope(self, theta: FloatArray) -> FloatArray:
        """Give ∂μ/∂θ."""
        pull, pull_slope = self.pull(theta[-1])
        slope = np.empty((len(pull), len(theta)), order="F")
        np.multiply(self.past_design, -pull[:, None], out=slope[:, :-1])
        slope[:, :-1] += self.design
        slope[:, -1] = pull_slope * self._past_residual(theta)
        return slope

    def curvature(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Give the weighted sum of the rows' ∂²μ/∂θ∂θ'."""
        weighted = weights * self.pull(theta[-1])[1]
        total = np.zeros((len(theta), len(theta)))
        total[-1, :-1] = total[:-1, -1] = -weighted @ self.past_design
        total[-1, -1] = -2 * (weighted * self.lag / (1 + self.lag * theta[-1])) @ self._past_residual(theta)
        return total

    def _past_residual(self, theta: FloatArray) -> FloatArray:
        return self.past_outcome - self.past_design @ theta[:-1]


class FunctionMean(LinearMean):
    """μ = function(x'β, further parameters), differentiated numerically with the given `steps`."""

    def __init__(self, design: FloatArray, function: RowFunction) -> None:
        super().__init__(design)
        self.function = function
        self.steps = np.zeros(0)

    def value(self, theta: FloatArray) -> FloatArray:
        """Give μ."""
        n_terms = self.design.shape[1]
        return self.function(self.design @ theta[:n_terms], theta[n_terms:])

    def slope(self, theta: FloatArray) -> FloatArray:
        """Give ∂μ/∂θ."""
        return central_differences(self.value, theta, self.steps)

    def curvature(self, theta: FloatArray, weights: FloatArray) -> FloatArray:
        """Give the weighted sum of the rows' ∂²μ/∂θ∂θ'."""
        return central_differences(lambda moved: weights @ self.slope(moved), theta, self.steps)


@dataclass
class GapModel:
    """A mean, the variance V² that goes with it, and the weight b of the equation for σ²."""

    mean: LinearMean
    variance: str | RowFunction
    weight: RowFunction | None = None

    @property
    def is_built_in(self) -> bool:
        """Whether no function is the user's. Theirs may hold a value for each row, so must see all rows at once."""
        return not (isinstance(self.mean, FunctionMean) or callable(self.variance) or self.weight)

    def select(self, rows: slice) -> "GapModel":
        """View some rows."""
        return replace(self, mean=self.mean.select(rows))

    def moments(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give μ and V; V is NaN where the variance is not positive and finite."""
        mean = self.mean.value(theta)
        if callable(self.variance):
            square = self.variance(mean, theta[self.mean.design.shape[1] :])
        elif self.variance == "shrinkage":
            assert isinstance(self.mean, ShrinkageMean)
            square = 1 + self.mean.pull(theta[-1])[0]
        else:
            square = mean**2 if self.variance == "proportional" else np.ones(len(mean))
        return mean, np.sqrt(np.where((square > 0) & (square < np.inf), square, np.nan))

    def log_scale_slope(self, theta: FloatArray, f: FloatArray, steps: FloatArray) -> FloatArray | None:
        """Give ∂ log V / ∂θ for the last parameters, which V depends on, or None. f is (∂μ/∂θ) / V."""
        if callable(self.variance):
            return central_differences(lambda moved: np.log(self.moments(moved)[1]), theta, steps)
        if self.variance == "shrinkage":
            assert isinstance(self.mean, ShrinkageMean)
            pull, pull_slope = self.mean.pull(theta[-1])
            return (pull_slope / (2 + 2 * pull))[:, None]
        return f if self.variance == "proportional" else None

    def weights(self, theta: FloatArray, steps: FloatArray) -> Curve:
        """Give b and its slope."""
        weight = self.weight
        n_terms = self.mean.design.shape[1]
        if weight is None:
            return Curve(np.ones(len(self.mean.design)))

        def value(moved: FloatArray) -> FloatArray:
            return weight(self.mean.value(moved), moved[n_terms:])

        return Curve(value(theta), central_differences(value, theta, steps))
