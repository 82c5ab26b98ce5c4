"""Clement's conditional estimating equations for gap times, (2.14) and (2.15) of his thesis.

With W = (Y − μ) / σV and f = (∂μ/∂θ) / V, they are Σ f W = 0 and Σ b (W² − 1) = 0. For a censored gap,
W and W² are replaced by their means beyond the value reached.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    batches,
    sum_by_group,
    weighted_products,
)
from visitwise._numerics.compiled.kernels import kernel, reserve_cores
from visitwise._numerics.gaps.distributions import Distribution
from visitwise._numerics.gaps.moments import FunctionMean, GapModel, ShrinkageMean
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._numerics.solver import Evaluation, Solution, invert, solve

# Numerical derivatives move the mean by this share of a residual.
_STEP = 1e-4
_LONG_HISTORY = 30
# The equations are summed over blocks of whole subjects with about this many rows, which stay in the processor's cache.
_BLOCK_ROWS = 16_000


class Start(NamedTuple):
    """Least-squares values of θ, and for each parameter the change that moves μ by one residual."""

    theta: FloatArray
    units: FloatArray


def find_start(model: GapModel, y: FloatArray, further: FloatArray) -> Start:
    """Fit the mean by least squares, as if no gap were censored. `further` starts the other parameters."""
    mean, design = model.mean, model.mean.design
    projection = invert(design.T @ design)
    theta = np.r_[projection @ (y @ design), further]
    ones = projection @ design.sum(axis=0)  # the coefficients that make x'β nearest to 1
    if isinstance(mean, FunctionMean):
        # The function may be any link, so try the flat fits that the usual ones would have.
        level = np.abs(y).mean() or 1.0
        levels = [0.0, 1.0, np.log(level), np.sqrt(level), 1 / level]
        guesses = [theta, *(np.r_[ones * value, further] for value in levels)]
        theta, slope = _fit_function(mean, y, guesses)
    else:
        # A variance in proportion to the mean needs positive means; a flat fit has them.
        flat = np.r_[ones * y.mean(), further]
        for _ in range(20):
            if model.variance != "proportional" or mean.value(theta).min() > 0.1 * y.mean():
                break
            theta = (theta + flat) / 2
        if isinstance(mean, ShrinkageMean) and mean.lag.max() > _LONG_HISTORY:
            # At ρ = 0 a long history outweighs all others, so start from the correlation of neighbours.
            residual = y - mean.value(theta)
            products = (residual * np.roll(residual, 1))[mean.lag >= 0]
            theta[-1] = np.clip(products.mean() / (np.mean(residual**2) or 1.0), 0.0, 0.9)
        slope = mean.slope(theta)
    size = np.sqrt(np.einsum("ij,ij->j", slope, slope))
    with np.errstate(all="ignore"):  # the caller names a mean that is not finite
        units = np.linalg.norm(y - mean.value(theta)) / np.where(size > 0, size, 1.0)
    if isinstance(mean, FunctionMean):
        mean.steps = _STEP * units
    return Start(theta, units)


def _fit_function(
    mean: FunctionMean, y: FloatArray, guesses: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    from scipy.optimize import least_squares

    with np.errstate(all="ignore"):
        losses = np.nan_to_num(
            [np.linalg.norm(y - mean.value(g)) for g in guesses], nan=np.inf, posinf=np.inf
        )
        best = guesses[int(np.argmin(losses))]
        if np.isinf(losses.min()):
            return best, np.zeros((len(y), len(best)))
        sizes = np.abs(best)
        sizes[: mean.design.shape[1]] = sizes[: mean.design.shape[1]].max(
            initial=0
        )  # columns are standardised
        sizes[sizes == 0] = 1.0

        def slope(theta: FloatArray) -> FloatArray:
            mean.steps = 1e-6 * np.maximum(np.abs(theta), sizes)
            return np.nan_to_num(mean.slope(theta))

        # From a start that is orders of magnitude off, the first gains are tiny and must not end the search.
        theta = least_squares(
            lambda t: mean.value(t) - y, best, slope, x_scale="jac", ftol=1e-13, gtol=None
        ).x
        return theta, slope(theta)


class _Block(NamedTuple):
    """The rows of some subjects, who are numbered from 0, and the positions of their censored gaps."""

    model: GapModel
    y: FloatArray
    censored: IntArray
    subject: IntArray


@dataclass
class GapEquations:
    """The equations for (θ, log σ), on rows sorted by subject and time.

    The solver sees the distance from the start, in the start's units.
    """

    model: GapModel
    y: FloatArray
    complete: BoolArray
    subject: IntArray
    distribution: Distribution
    correlation: float
    start: Start

    def __post_init__(self) -> None:
        mean, scale = self.model.moments(self.start.theta)
        self.origin = np.r_[self.start.theta, np.log(np.mean(((self.y - mean) / scale) ** 2)) / 2]
        self.units = np.r_[self.start.units, 1.0]
        counts = np.bincount(self.subject)
        offsets = np.r_[0, np.cumsum(counts)]
        self.blocks = []
        for part in batches(counts, _BLOCK_ROWS if self.model.is_built_in else len(self.y)):
            rows = slice(offsets[part.start], offsets[part.stop])
            censored = np.flatnonzero(~self.complete[rows])
            self.blocks.append(
                _Block(self.model.select(rows), self.y[rows], censored, self.subject[rows] - part.start)
            )

    @reserve_cores()
    def fit(self) -> tuple[FloatArray, FloatArray, Solution]:
        """Give the estimates of (θ, σ²), their sandwich covariance (2.18), and how the solver ended."""
        solution = self._solve()
        estimate = self.origin + self.units * solution.params
        estimate[-1] = np.exp(2 * estimate[-1])
        if not solution.evaluation.is_finite():
            return estimate, np.full((len(estimate), len(estimate)), np.nan), solution
        # Equations that have gone flat vanish without holding.
        solution.unsettled |= np.abs(solution.evaluation.information).max(axis=0) < 1e-8
        scores = np.vstack(
            [
                sum_by_group(
                    np.column_stack([lever * first[:, None], excess]), block.subject, block.subject[-1] + 1
                )
                for block, (lever, first, excess) in zip(self.blocks, solution.evaluation.extra, strict=True)
            ]
        )
        values = influence(scores * self._row_units, solution.evaluation.information)
        return estimate, sandwich(values * np.r_[self.start.units, 2 * estimate[-1]]), solution

    def evaluate(self, params: FloatArray, *, imputed: bool = False) -> Evaluation:
        """Give the equations and minus their derivative; if `imputed`, the expected one of complete data."""
        parts = [self._evaluate(block, self.origin + self.units * params, imputed) for block in self.blocks]
        return Evaluation(
            self._row_units * sum(part.score for part in parts),
            np.outer(self._row_units, self.units) * sum(part.information for part in parts),
            extra=[part.extra for part in parts],
        )

    def _evaluate(self, block: _Block, point: FloatArray, imputed: bool) -> Evaluation:
        model, y, censored, subject = block
        steps = _STEP * self.start.units
        theta, sigma = point[:-1], np.exp(point[-1])
        mean, scale = model.moments(theta)
        if model.variance == "proportional" and mean.min() <= 0:
            scale = scale * np.nan  # beyond the pole at μ = 0 lie roots that mean nothing
        f, weight = model.mean.slope(theta), model.weights(theta, steps)
        if model.variance != "constant":
            f = np.divide(f, scale[:, None], out=None if f is model.mean.design else f)
        w = (y - mean) / (sigma * scale)

        first = w.copy()
        second = w * w
        first_slope = np.ones(len(w))
        second_slope = 2 * w
        tail = self.distribution.tail(w[censored])
        for values, beyond in zip((first, second, first_slope, second_slope), tail, strict=True):
            values[censored] = beyond
        lever = _decorrelate(np.ascontiguousarray(f), subject, self.correlation) if self.correlation else f
        excess = weight.value * (second - 1)
        score = np.append(first @ lever, excess.sum())

        information = np.zeros((len(point), len(point)))
        if imputed:
            information[:-1, :-1] = lever.T @ f / sigma
            information[-1, -1] = 2 * weight.value.sum()
        else:
            # Through the residuals: −∂w/∂θ = f/σ + w ∂logV/∂θ, and −∂w/∂logσ = w.
            response = np.empty((len(w), len(point)), order="F")
            np.multiply(lever, first_slope[:, None], out=response[:, :-1])
            response[:, -1] = weight.value * second_slope
            information[:, :-1], information[:, -1] = response.T @ f / sigma, w @ response
            # Through f and b. These terms have mean zero, but (2.18) keeps them.
            carried = self._carry_back(first, subject)
            information[:-1, :-1] -= model.mean.curvature(theta, carried / scale)
            log_slope = model.log_scale_slope(theta, f, steps)
            if log_slope is not None:
                own = slice(len(theta) - log_slope.shape[1], -1)
                information[:, own] += weighted_products(response, w, log_slope)
                information[:-1, own] += weighted_products(f, carried, log_slope)
            if weight.slope is not None:
                information[-1, :-1] -= (second - 1) @ weight.slope
        return Evaluation(score, information, extra=(lever, first, excess))

    @property
    def _row_units(self) -> FloatArray:
        """Factors that free each equation of the data's units."""
        return np.append(self.start.units / np.exp(self.origin[-1]), 1.0)

    def _carry_back(self, first: FloatArray, subject: IntArray) -> FloatArray:
        """Give T⁻¹W, so that the mean's equation reads Σ f · T⁻¹W."""
        if not self.correlation:
            return first
        return _decorrelate(first[::-1, None].copy(), subject[::-1].copy(), self.correlation)[::-1, 0]

    def _solve(self) -> Solution:
        """Approach the root by imputation and finish by Newton's method; if that fails, take more care."""
        start, n_steps = self._impute_and_refit(np.zeros(len(self.origin)), tolerance=0.1, max_iter=10)
        solution = solve(self.evaluate, start, max_iter=20, max_step=1.0)
        n_steps += solution.n_iter
        if isinstance(self.model.mean, ShrinkageMean):
            # Near its bounds ρ has false roots: at 1 the first gap's variance is infinite, and at the
            # lower one the longest history outweighs all others.
            lowest = self.model.mean.lowest
            rho = self.origin[-2] + self.units[-2] * solution.params[-2]
            if not solution.converged or not lowest / 2 < rho < 0.99:
                solution = self._walk_rho(lowest)
                n_steps += solution.n_iter
        elif not solution.converged:
            start, n_more = self._impute_and_refit(start, tolerance=1e-4, max_iter=300)
            solution = solve(self.evaluate, start, max_step=1.0)
            n_steps += n_more + solution.n_iter
        return replace(solution, n_iter=n_steps)

    def _impute_and_refit(
        self, params: FloatArray, *, tolerance: float, max_iter: int, free: Any = slice(None)
    ) -> tuple[FloatArray, int]:
        """Alternate imputing the censored gaps and one step of scoring, as EM does."""
        step = np.zeros(len(params))
        for n_iter in range(max_iter):
            with np.errstate(all="ignore"):
                current = self.evaluate(params + step, imputed=True)
            if not current.is_finite():  # the step left the model's domain
                step /= 2
                continue
            params = params + step
            step[free] = invert(current.information[free][:, free]) @ current.score[free]
            if np.abs(step).max() < tolerance:
                return params, n_iter
            step /= max(1.0, 2 * np.abs(step).max())
        return params, max_iter

    def _walk_rho(self, lowest: float) -> Solution:
        """Move ρ from 0 the way its equation points, with the others solved, to the first change of sign."""
        from scipy.optimize import brentq

        free = np.arange(len(self.origin)) != len(self.origin) - 2
        params, _ = self._impute_and_refit(np.zeros(len(free)), tolerance=0.01, max_iter=100, free=free)

        def others(values: FloatArray) -> Evaluation:
            params[free] = values
            full = self.evaluate(params)
            return Evaluation(full.score[free], full.information[free][:, free], extra=full)

        def profile(rho: float) -> Evaluation:
            params[-2] = (rho - self.origin[-2]) / self.units[-2]
            solution = solve(others, params[free], max_iter=20, max_step=1.0, tolerance=1e-7)
            params[free] = solution.params
            return solution.evaluation.extra

        before, current = 0.0, profile(0.0)
        rising = current.score[-2] > 0
        shares = np.r_[np.linspace(0.1, 0.9, 9), 1 - 0.1 / 2.0 ** np.arange(1, 13 if rising else 5)]
        for rho in shares * (1.0 if rising else lowest):
            last = params.copy()
            if not (trial := profile(rho)).is_finite():
                params = last
                break
            if (trial.score[-2] > 0) != rising:
                profile(brentq(lambda r: np.nan_to_num(profile(r).score[-2]), before, rho, rtol=1e-6))
                return solve(self.evaluate, params, max_iter=20, max_step=1.0)
            before, current = rho, trial
        return Solution(params, current, len(shares), ~free)


@kernel()
def _decorrelate(values: FloatArray, subject: IntArray, correlation: float) -> FloatArray:
    """Solve T'q = values within each subject; T has ones on its diagonal and `correlation` above it.

    Row k of q depends on the rows up to k alone, which keeps the equations unbiased.
    """
    result = np.empty(values.shape)
    earlier = np.zeros(values.shape[1])
    for row in range(len(values)):
        fresh = row == 0 or subject[row] != subject[row - 1]
        for j in range(values.shape[1]):
            total = 0.0 if fresh else earlier[j]
            result[row, j] = values[row, j] - correlation * total
            earlier[j] = total + result[row, j]
    return result
