"""Calibration of predicted risks, by logistic regression with censoring weights."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.families import get_family
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._numerics.solver import Solution


@dataclass(frozen=True)
class Recalibration:
    """A logistic model of being a case. Its covariance includes the estimation of the weights."""

    coef: FloatArray
    covariance: FloatArray
    solution: Solution

    @classmethod
    def of(
        cls, window: Window, cause: int, design: FloatArray, offset: FloatArray | float = 0.0
    ) -> "Recalibration":
        """Fit the model to a window that has cases and controls."""
        case = window.cases(cause).astype(float)
        fit = fit_glm(design, case, get_family("binomial"), weights=window.weights(), offset=offset)
        values = influence(window.influence(fit.scores), fit.information) @ fit.to_user.T
        return cls(fit.coef, sandwich(values), fit.solution)

    def log_odds(self, design: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the fitted log odds and their standard errors."""
        variance = np.einsum("ij,jk,ik->i", design, self.covariance, design)
        return design @ self.coef, np.sqrt(np.maximum(variance, 0))


def log_odds(risk: FloatArray) -> FloatArray:
    """Take logits. A risk of exactly 0 or 1, as a forest gives, goes halfway to the nearest other one."""
    inner = risk[(risk > 0) & (risk < 1)]
    low, high = inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2
    return special.logit(np.clip(risk, max(low, 1e-15), min(high, 1 - 1e-15)))


def choose_knots(x: FloatArray, weights: FloatArray) -> FloatArray:
    """Place three knots at the 10th, 50th and 90th percentiles; tied values may leave fewer."""
    ordered, count = _running_count(x, weights)
    knots = np.unique(ordered[np.searchsorted(count, count[-1] * np.array([0.1, 0.5, 0.9]))])
    return knots if len(knots) == 3 else np.unique([x.min(), x.max()])


def spline_basis(x: FloatArray, knots: FloatArray) -> FloatArray:
    """Give one column for each knot: a constant, a line, and a cubic that is straight outside the knots."""
    columns = [np.ones(len(x)), x]
    if len(knots) == 3:
        first, middle, last = np.maximum(x - knots[:, None], 0) ** 3
        columns.append((first - last) / (knots[2] - knots[0]) - (middle - last) / (knots[2] - knots[1]))
    return np.column_stack(columns[: len(knots)])


def equal_groups(risk: FloatArray, weights: FloatArray, n_groups: int) -> IntArray:
    """Number groups of equal weight by rising risk. Tied risks stay together."""
    shares = np.arange(1, n_groups) / n_groups
    if (weights == 1).all():
        return np.searchsorted(np.quantile(risk, shares), risk)
    # Among N repeated subjects, that quantile ends a group with the one at position ⌊share (N − 1)⌋.
    ordered, count = _running_count(risk, weights)
    return np.searchsorted(ordered[np.searchsorted(count, shares * (count[-1] - 1), side="right")], risk)


def _running_count(x: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sort x, and count the subjects up to each. Unless the weights are whole numbers, the smallest counts as one."""
    order = np.argsort(x)
    unit = 1.0 if (weights == np.round(weights)).all() else weights.min()
    return x[order], np.cumsum(np.round(weights[order] / unit, 9))
