"""The weighted generalised linear model: Σ w x (y − μ) μ′/V(μ) = 0."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, weighted_products
from visitwise._numerics.families import Family, RowTerms
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.solver import Evaluation, Solution, invert, solve


@dataclass(frozen=True)
class GLMFit:
    """A fitted model. It holds rows, so estimators do not keep it.

    `coef` is in the user's units. `standard`, `scores` and `information` are for the standardised
    columns, where they are well conditioned: influence values return as ``values @ to_user.T``.
    """

    coef: FloatArray
    linear: FloatArray
    rows: RowTerms
    weights: FloatArray
    standard: FloatArray
    to_user: FloatArray
    solution: Solution

    @property
    def mean(self) -> FloatArray:
        """The fitted means."""
        return self.rows.mean

    @property
    def scores(self) -> FloatArray:
        """Each row's weighted term of the equation, (n_rows, n_terms)."""
        return self.standard * (self.weights * self.rows.score)[:, None]

    @property
    def information(self) -> FloatArray:
        """The expected information at dispersion 1, which is the bread of a GEE's sandwich."""
        return weighted_products(self.standard, self.weights * self.rows.expected, self.standard)


def fit_glm(
    design: FloatArray,
    y: FloatArray,
    family: Family,
    *,
    weights: FloatArray | None = None,
    offset: FloatArray | float = 0.0,
) -> GLMFit:
    """Minimise the weighted deviance by Newton's method. The design must have full rank."""
    weights = np.ones(len(y)) if weights is None else weights
    scaling = Scaling.of(design)
    standard = scaling.apply(design)
    # The solver wants parameters of order one, and under the identity link they have y's unit.
    unit = float(np.std(y - offset) or 1.0) if family.link.name == "identity" else 1.0

    def evaluate(params: FloatArray) -> Evaluation:
        linear = standard @ (unit * params) + offset
        rows = family.terms(y, linear)
        score = unit * (weights * rows.score) @ standard
        information = unit**2 * weighted_products(standard, weights * rows.observed, standard)
        return Evaluation(score, information, -float(weights @ rows.deviance) / 2, (linear, rows))

    solution = solve(evaluate, _start(standard, y, family, weights, offset) / unit)
    linear, rows = solution.evaluation.extra
    coef = scaling.to_user @ (unit * solution.params)
    return GLMFit(coef, linear, rows, weights, standard, scaling.to_user, solution)


def _start(
    standard: FloatArray, y: FloatArray, family: Family, weights: FloatArray, offset: FloatArray | float
) -> FloatArray:
    """Take one reweighted least-squares step from means near y, or else aim at a constant mean."""
    average = float(np.average(y, weights=weights))
    linear = family.link.linear(family.start(y, average))
    rows = family.terms(y, linear)
    target = rows.expected * (linear - offset) + rows.score
    params = invert(weighted_products(standard, weights * rows.expected, standard)) @ (
        (weights * target) @ standard
    )
    constant = family.link.linear(family.start(np.array([average]), average))
    flat = invert(standard.T @ standard) @ ((np.full(len(y), constant[0]) - offset) @ standard)

    def deviance(start: FloatArray) -> float:
        with np.errstate(all="ignore"):
            total = weights @ family.deviance(y, family.link.mean(standard @ start + offset))
        return float(total) if np.isfinite(total) else np.inf

    return min(params, flat, key=deviance)
