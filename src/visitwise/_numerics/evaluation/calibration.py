"""Calibration of predicted risks, by logistic regression with censoring weights."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from visitwise._numerics.arrays import BoolArray, FloatArray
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
        """Give the fitted log odds and their errors."""
        variance = np.einsum("ij,jk,ik->i", design, self.covariance, design)
        return design @ self.coef, np.sqrt(np.maximum(variance, 0))


def log_odds(risk: FloatArray) -> FloatArray:
    """Take logits. A risk of exactly 0 or 1, as a forest gives, goes halfway to the nearest other one."""
    inner = risk[(risk > 0) & (risk < 1)]
    low, high = inner.min(initial=0.5) / 2, (1 + inner.max(initial=0.5)) / 2
    return special.logit(np.clip(risk, max(low, 1e-15), min(high, 1 - 1e-15)))


def choose_knots(x: FloatArray) -> FloatArray:
    """Place three knots at the 10th, 50th and 90th percentiles; tied values may leave fewer."""
    knots = np.unique(np.quantile(x, [0.1, 0.5, 0.9], method="inverted_cdf"))
    return knots if len(knots) == 3 else np.unique([x.min(), x.max()])


def spline_basis(x: FloatArray, knots: FloatArray) -> FloatArray:
    """Give one column for each knot: a constant, a line, and a cubic that is straight outside the knots."""
    columns = [np.ones(len(x)), x]
    if len(knots) == 3:
        first, middle, last = np.maximum(x - knots[:, None], 0) ** 3
        columns.append((first - last) / (knots[2] - knots[0]) - (middle - last) / (knots[2] - knots[1]))
    return np.column_stack(columns[: len(knots)])


def group_incidence(
    window: Window, cause: int, member: BoolArray, quantile: float
) -> tuple[float, float, float]:
    """Estimate the share of cases among some subjects, with Wilson's interval, which exists at 0 and 1."""
    weights, case = window.weights() * member, window.cases(cause)
    if not weights.any():
        return np.nan, np.nan, np.nan
    share = float(np.average(case, weights=weights))
    # The size of an uncensored group that would be as precise; without any spread, Kish's.
    if 0 < share < 1:
        size = share * (1 - share) / np.sum(window.influence(weights * (case - share)) ** 2)
    else:
        size = 1 / np.sum(weights**2)
    pull = quantile**2 / (size * weights.sum() ** 2)
    center, margin = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return share, float((center - margin) / (1 + pull)), float((center + margin) / (1 + pull))
