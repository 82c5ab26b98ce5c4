"""Maximise a log-likelihood whose maximum may lie on a ridge or at infinity, as with variance components."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.solver import RANK_TOLERANCE, Evaluation, Solution, quietly

# A thousandth of a unit of log-likelihood is a few hundredths of a standard error.
_NEGLIGIBLE_GAIN = 1e-3
# This many iterations with a negligible gain in all are creeping along a ridge.
_PATIENCE = 40


class _Quadratic(NamedTuple):
    """A quadratic model of the objective, in the coordinates of its eigenvectors."""

    curvatures: FloatArray
    vectors: FloatArray
    slope: FloatArray

    @classmethod
    def of(cls, score: FloatArray, information: FloatArray) -> "_Quadratic":
        """Count curvatures by their size, so that a step climbs away from a saddle."""
        values, vectors = np.linalg.eigh(information)
        values = np.maximum(np.abs(values), RANK_TOLERANCE * np.abs(values).max(initial=1.0))
        return cls(values, vectors, vectors.T @ score)

    def best_move(self, radius: float) -> FloatArray:
        """Give the best move of at most `radius`. Flat directions are damped first."""
        damping = 0.0
        for _ in range(50):
            move = self.slope / (self.curvatures + damping)
            length = np.linalg.norm(move)
            if length <= 1.01 * radius:
                break
            # Newton's method on 1 / length, which is nearly linear in the damping.
            damping += (length / radius - 1) * length**2 / (move**2 / (self.curvatures + damping)).sum()
        return move


def maximise(
    evaluate: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    *,
    gain_tolerance: float,
    max_step: float,
    max_iter: int = 100,
) -> Solution:
    """Climb within a trust region until a step promises less than `gain_tolerance`.

    The information may be an expected or an approximate one: a secant correction learns what it misses.
    """
    evaluate = quietly(evaluate)
    params = np.array(start, dtype=float)
    current, settled = evaluate(params), np.zeros(len(params), dtype=bool)
    if not current.is_finite():
        return Solution(params, current, 0, ~settled)

    correction, radius, path = np.zeros_like(current.information), max_step, []
    for n_iter in range(max_iter):
        assert current.objective is not None
        path.append(current.objective)
        if n_iter > _PATIENCE and path[-1] - path[-_PATIENCE] < _NEGLIGIBLE_GAIN:
            return Solution(params, current, n_iter, settled)
        model = _Quadratic.of(current.score, current.information + correction)
        if model.slope @ model.best_move(max_step) < gain_tolerance:
            return Solution(params, current, n_iter, settled)

        move = model.best_move(radius)
        promised = model.slope @ move - model.curvatures @ move**2 / 2
        step = model.vectors @ move
        trial = evaluate(params + step)
        gain = -np.inf if trial.objective is None or not trial.is_finite() else trial.objective
        gain += 1e-13 * abs(current.objective) - current.objective  # a loss within rounding is none
        if gain < promised / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promised / 2:
            radius = min(max_step, 2 * radius)
        if gain <= 0:
            correction[:] = 0
            if radius < 1e-12:
                break
            continue

        # Far from the top the information changes too quickly for one step's lesson to carry over.
        if promised < 1:
            mean_information = (current.information + trial.information) / 2 + correction
            missed = current.score - trial.score - mean_information @ step
            correction += _secant_update(step, missed, (model.vectors * model.curvatures) @ move)
        params, current = params + step, trial

    last = model._replace(slope=model.vectors.T @ current.score)
    gains = np.abs(current.score * (last.vectors @ last.best_move(max_step)))
    return Solution(
        params, current, n_iter + 1, (gains >= gains.max() / 10) & (gains.sum() > _NEGLIGIBLE_GAIN)
    )


def _secant_update(step: FloatArray, missed: FloatArray, metric: FloatArray) -> FloatArray:
    """Give Powell's symmetric update, after which the curvature along the step is the one that was met."""
    metric = metric / (metric @ step)
    return np.outer(missed, metric) + np.outer(metric, missed) - (missed @ step) * np.outer(metric, metric)
