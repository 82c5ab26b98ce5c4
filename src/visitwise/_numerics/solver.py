"""Damped Newton iteration for likelihoods and estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from visitwise._numerics.arrays import BoolArray, FloatArray

# Below this share of the largest eigenvalue, a direction is rounding error.
RANK_TOLERANCE = 1e-13
# From about this many parameters, the eigenvalues cost more than a likelihood, and ten times Cholesky's factor.
_LARGE = 100
# A variance that has grown this much since the start belongs to an estimate on its way to infinity.
_RUNAWAY = 1e8
# Of the parameters that still move, only those with this share of the largest move are blamed.
_BLAMED_SHARE = 0.01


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
        return np.linalg.pinv(matrix / units, rcond=RANK_TOLERANCE) / units
    if len(matrix) > _LARGE and (inverse := _by_cholesky(matrix / units)) is not None:
        return inverse / units
    values, vectors = np.linalg.eigh(matrix / units)
    values = np.abs(values)
    kept = values > RANK_TOLERANCE * values.max()
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / units


def _by_cholesky(matrix: FloatArray) -> FloatArray | None:
    """Invert a matrix with ones on its diagonal, unless it may have a flat direction."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    # The two traces bound the largest eigenvalue, and the inverse of the smallest.
    if not len(matrix) * np.trace(lower) * RANK_TOLERANCE < 1:
        return None
    return lower + np.tril(lower, -1).T


def solve(
    evaluate: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    *,
    max_iter: int = 100,
    tolerance: float = 1e-9,
    max_step: float = 10.0,
    adapt: Callable[[FloatArray], bool] | None = None,
) -> Solution:
    """Find a root of an estimating function whose parameters are of order one.

    The iteration stops when no parameter would move by more than `tolerance`. No step moves one by
    more than `max_step` or the largest parameter. If `evaluate` is an approximation, `adapt` may refine it
    after each step, and says whether it did. For variance components, use `trust_region.maximise`.
    """
    evaluate = quietly(evaluate)
    params = np.array(start, dtype=float)
    current = evaluate(params)
    if not current.is_finite():
        return Solution(params, current, 0, np.ones(len(params), dtype=bool))

    variances = []
    for n_iter in range(max_iter + 1):
        inverse = invert(current.information, positive=current.objective is not None)
        variances.append(np.abs(np.diag(inverse)))
        relative_step = np.abs(inverse @ current.score) / (1 + np.abs(params))
        if not (relative_step > tolerance).any() or n_iter == max_iter:
            break
        found = _backtrack(evaluate, params, current, inverse, max_step)
        if found is None:
            # Rounding in the sums can hide the last few digits of the root.
            tolerance = np.sqrt(tolerance) / 10
            break
        params, current = found
        if adapt is not None and adapt(params):
            current = evaluate(params)
            if not current.is_finite():
                break
    return Solution(params, current, n_iter, _unsettled(relative_step, np.array(variances), tolerance))


def quietly(evaluate: Callable[[FloatArray], Evaluation]) -> Callable[[FloatArray], Evaluation]:
    """Let a trial step overflow without a warning; the step is then refused."""
    return np.errstate(all="ignore")(evaluate)


def _unsettled(relative_step: FloatArray, variances: FloatArray, tolerance: float) -> BoolArray:
    """Mark the parameters that have not converged. `variances` has a row for each iteration."""
    # 1. The next step would still move it.
    moving = relative_step > max(tolerance, _BLAMED_SHARE * relative_step.max(initial=0))
    # 2. The likelihood went flat along it, as under separation. The largest variance counts and not the
    #    last, since `invert` skips a direction once it is quite flat.
    flattened = variances.max(axis=0) > _RUNAWAY * variances[0]
    # 3. Its information exploded, as at a variance that goes to zero: steps are tiny, but at no root.
    collapsed = variances[-1] < variances[0] / _RUNAWAY**2
    return moving | flattened | collapsed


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
