"""Damped Newton iteration for likelihoods and estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray

# Below this share of the largest eigenvalue, a direction is rounding error.
_RANK_TOLERANCE = 1e-13
# A variance that has grown this much since the start belongs to an estimate on its way to infinity.
_RUNAWAY = 1e8


@dataclass
class Evaluation:
    """An estimating function at one value of the parameters.

    `information` is minus the derivative of `score`, or its expectation. With an `objective`, whose
    gradient is `score`, steps must raise it; without, they must shrink the score. `extra` hands
    by-products to the caller, who gets those of the solution.
    """

    score: FloatArray
    information: FloatArray
    objective: float | None = None
    extra: Any = None

    def is_finite(self) -> bool:
        """Whether a step could start from here."""
        return bool(
            np.isfinite(self.objective or 0.0)
            and np.isfinite(self.score).all()
            and np.isfinite(self.information).all()
        )


@dataclass
class Solution:
    """Where the iteration ended. `unsettled` marks the parameters that kept it from converging."""

    params: FloatArray
    evaluation: Evaluation
    n_iter: int
    unsettled: BoolArray

    @property
    def converged(self) -> bool:
        """Whether every parameter settled."""
        return not self.unsettled.any()


def invert(matrix: FloatArray, *, positive: bool = False) -> FloatArray:
    """Invert an information matrix whatever its parameters' units, skipping flat directions.

    With `positive`, the matrix is symmetric and its eigenvalues count by size, so that a Newton
    step climbs away from a saddle.
    """
    if matrix.size == 0:
        return matrix.copy()
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1.0
    units = np.outer(size, size)
    if not positive:
        return np.linalg.pinv(matrix / units, rcond=_RANK_TOLERANCE) / units
    values, vectors = np.linalg.eigh(matrix / units)
    values = np.abs(values)
    kept = values > _RANK_TOLERANCE * values.max()
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / units


def solve(
    evaluate: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    *,
    max_iter: int = 100,
    tolerance: float = 1e-9,
    max_step: float = 10.0,
    gain_tolerance: float | None = None,
    adapt: Callable[[FloatArray], bool] | None = None,
) -> Solution:
    """Find a root of an estimating function whose parameters are of order one.

    The iteration stops when no parameter would move by more than `tolerance`. No step moves one by
    more than `max_step` or the largest parameter. If `evaluate` is an approximation, `adapt` may refine it
    after each step, and says whether it did.

    Give `gain_tolerance` for a log-likelihood whose maximum may lie on a ridge or at infinity, as
    with variance components. The iteration then stops when a step promises less than that gain,
    damps flat directions first, and learns from its steps what the expected information misses.
    """

    def quietly(params: FloatArray) -> Evaluation:
        # A trial step may overflow; it is then refused.
        with np.errstate(all="ignore"):
            return evaluate(params)

    params = np.array(start, dtype=float)
    current = quietly(params)
    if not current.is_finite():
        return Solution(params, current, 0, np.ones(len(params), dtype=bool))
    if gain_tolerance is not None:
        return _climb(quietly, params, current, max_iter, max_step, gain_tolerance)

    first_variance = peak = np.zeros(0)
    for n_iter in range(max_iter + 1):
        inverse = invert(current.information, positive=current.objective is not None)
        variance = np.abs(np.diag(inverse))
        first_variance = first_variance if n_iter else variance
        # The peak counts, since `invert` skips a direction once it has gone quite flat.
        peak = np.maximum(peak, variance) if n_iter else variance
        step = inverse @ current.score
        moving = np.abs(step) / (1 + np.abs(params))
        if not (moving > tolerance).any() or n_iter == max_iter:
            break
        found = _backtrack(quietly, params, current, inverse, max_step)
        if found is None:
            # Rounding in the sums can hide the last few digits of the root.
            tolerance = np.sqrt(tolerance) / 10
            break
        params, current = found
        if adapt is not None and adapt(params):
            current = quietly(params)
            if not current.is_finite():
                break

    lost = (peak > _RUNAWAY * first_variance) | (variance < first_variance / _RUNAWAY**2)
    return Solution(params, current, n_iter, lost | (moving > max(tolerance, 0.01 * moving.max(initial=0))))


def _backtrack(
    evaluate: Callable[[FloatArray], Evaluation],
    params: FloatArray,
    current: Evaluation,
    inverse: FloatArray,
    max_step: float,
) -> tuple[FloatArray, Evaluation] | None:
    """Halve the Newton step until it is an improvement."""
    newton = inverse @ current.score
    # Nearly collinear columns, such as a calendar year's products, need large coefficients.
    step = newton * min(1.0, max(max_step, np.abs(params).max()) / np.abs(newton).max())
    for _ in range(30):
        trial = evaluate(params + step)
        if trial.is_finite():
            if current.objective is None or trial.objective is None:
                # Measured through the old information, the score has the parameters' units.
                with np.errstate(over="ignore"):
                    better = np.linalg.norm(inverse @ trial.score) < np.linalg.norm(newton)
            else:
                better = trial.objective >= current.objective - 1e-12 * abs(current.objective)
            if better:
                return params + step, trial
        step = step / 2
    return None


def _climb(
    evaluate: Callable[[FloatArray], Evaluation],
    params: FloatArray,
    current: Evaluation,
    max_iter: int,
    max_step: float,
    gain_tolerance: float,
) -> Solution:
    """Maximise within a trust region, with a secant correction to the information."""
    correction = np.zeros_like(current.information)
    radius = max_step
    path = []
    for n_iter in range(max_iter):
        assert current.objective is not None
        path.append(current.objective)
        if n_iter > 40 and path[-1] - path[-40] < 1e-3:  # creeping along a ridge
            return Solution(params, current, n_iter, np.zeros(len(params), dtype=bool))
        values, vectors = np.linalg.eigh(current.information + correction)
        values = np.maximum(np.abs(values), _RANK_TOLERANCE * np.abs(values).max(initial=1.0))
        slope = vectors.T @ current.score
        if slope @ _bounded_step(values, slope, max_step) < gain_tolerance:
            return Solution(params, current, n_iter, np.zeros(len(params), dtype=bool))

        move = _bounded_step(values, slope, radius)
        promised = slope @ move - values @ move**2 / 2
        step = vectors @ move
        trial = evaluate(params + step)
        gain = -np.inf if trial.objective is None or not trial.is_finite() else trial.objective
        gain += 1e-13 * abs(current.objective) - current.objective
        if gain < promised / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promised / 2:
            radius = min(max_step, 2 * radius)
        if gain <= 0:
            correction[:] = 0
            if radius < 1e-12:
                break
            continue

        # Powell's symmetric update makes the curvature along the step the one that was met. Far from
        # the top the information itself changes too quickly for that to carry over.
        if promised < 1:
            metric = (vectors * values) @ move
            miss = current.score - trial.score - ((current.information + trial.information) / 2) @ step
            miss -= correction @ step
            metric /= metric @ step
            correction += np.outer(miss, metric) + np.outer(metric, miss)
            correction -= (miss @ step) * np.outer(metric, metric)
        params, current = params + step, trial

    # A thousandth of a unit of log-likelihood is a few hundredths of a standard error.
    gains = np.abs(current.score * (vectors @ _bounded_step(values, vectors.T @ current.score, max_step)))
    return Solution(params, current, n_iter + 1, (gains >= gains.max() / 10) & (gains.sum() > 1e-3))


def _bounded_step(values: FloatArray, slope: FloatArray, radius: float) -> FloatArray:
    """Take the best step of at most `radius` on a quadratic, in its eigenvectors' coordinates."""
    damping = 0.0
    for _ in range(50):
        move = slope / (values + damping)
        length = np.linalg.norm(move)
        if length <= 1.01 * radius:
            break
        # Newton's method on 1 / length, which is nearly linear in the damping.
        damping += (length / radius - 1) * length**2 / (move**2 / (values + damping)).sum()
    return move
