"""Generalised estimating equations with a working correlation, in time that is linear in the rows."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.families import Family
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._numerics.solver import Evaluation, Solution, solve

CORRELATIONS = ("independence", "exchangeable", "ar1")
_MAX_CORRELATION = 0.99


@dataclass(frozen=True)
class WorkingCorrelation:
    """A pattern C(α) within each subject, whose rows are ``offsets[i] : offsets[i + 1]``.

    Under "ar1", visits k places apart have the correlation αᵏ.
    """

    kind: str
    offsets: IntArray

    def estimate(self, pearson: FloatArray, n_terms: int, weights: FloatArray | float = 1.0) -> float:
        """Give Liang and Zeger's moment estimate of α. `weights` have mean 1 and are a subject's own."""
        sizes = np.diff(self.offsets)
        if self.kind == "independence" or sizes.max() == 1:
            return 0.0
        squares = float((weights * pearson**2).sum())
        subject_weights = np.broadcast_to(weights, pearson.shape)[self.offsets[:-1]]
        if self.kind == "exchangeable":
            products = (subject_weights @ np.add.reduceat(pearson, self.offsets[:-1]) ** 2 - squares) / 2
            n_pairs = subject_weights @ (sizes * (sizes - 1) / 2)
            # At −1/(n − 1) the matrix is singular, and the largest subject would outweigh all others.
            lowest = -0.5 / (sizes.max() - 1)
        else:
            products = ((weights * pearson)[1:] * pearson[:-1]) @ self._linked()
            n_pairs, lowest = subject_weights @ (sizes - 1), -_MAX_CORRELATION
        if squares == 0:
            return 0.0
        alpha = products / _less(n_pairs, n_terms) / (squares / _less(len(pearson), n_terms))
        return float(np.clip(alpha, lowest, _MAX_CORRELATION))

    def precondition(self, design: FloatArray, spread: FloatArray, alpha: float) -> FloatArray:
        """Give V⁻¹D for V = A^½ C A^½ and D = AX, as under a canonical link; `spread` is A^½."""
        if alpha == 0:
            return design
        values = design * spread[:, None]
        if self.kind == "exchangeable":
            # C⁻¹ = (I − α 11' / (1 + (n − 1) α)) / (1 − α)
            sizes = np.diff(self.offsets)
            shared = np.add.reduceat(values, self.offsets[:-1]) * (alpha / (1 + (sizes - 1) * alpha))[:, None]
            solved = (values - np.repeat(shared, sizes, axis=0)) / (1 - alpha)
        else:
            # C⁻¹ is tridiagonal: the identity, plus [[α², −α], [−α, α²]] / (1 − α²) for each two neighbours.
            link = (self._linked() * alpha / (1 - alpha**2))[:, None]
            solved = values.copy()
            solved[1:] += link * (alpha * values[1:] - values[:-1])
            solved[:-1] += link * (alpha * values[:-1] - values[1:])
        return solved / spread[:, None]

    def _linked(self) -> FloatArray:
        """Give 1 where a row and the next are of one subject, else 0."""
        linked = np.ones(self.offsets[-1] - 1)
        linked[self.offsets[1:-1] - 1] = 0
        return linked


@dataclass(frozen=True)
class GEEFit:
    """Estimates in the user's units."""

    coef: FloatArray
    covariance: FloatArray
    correlation: float
    dispersion: float
    solution: Solution


def fit_gee(
    design: FloatArray, y: FloatArray, family: Family, working: WorkingCorrelation, weights: FloatArray
) -> GEEFit:
    """Solve Σ w D'V⁻¹(y − μ) = 0 under the canonical link, with the weights taken as known."""
    weights = weights / weights.mean()
    start = fit_glm(design, y, family, weights=weights)
    standard, n_terms = start.standard, design.shape[1]
    unit = float(np.std(y) or 1.0) if family.name == "gaussian" else 1.0

    def evaluate(change: FloatArray) -> Evaluation:
        rows = family.terms(y, start.linear + standard @ (unit * change))
        spread = np.sqrt(np.maximum(rows.expected, 1e-300))
        pearson = rows.score / spread
        alpha = working.estimate(pearson, n_terms, weights)
        left = working.precondition(standard, spread, alpha) * weights[:, None]
        information = unit * left.T @ (standard * rows.expected[:, None])
        return Evaluation(rows.score @ left, information, extra=(left * rows.score[:, None], pearson, alpha))

    change: FloatArray = np.zeros(n_terms)
    if working.kind == "independence" or not start.solution.converged:
        solution, final = start.solution, evaluate(change)
    else:
        solution = solve(evaluate, change)
        change, final = solution.params, solution.evaluation
    scores, pearson, alpha = final.extra
    to_user = unit * start.to_user
    values = influence(np.add.reduceat(scores, working.offsets[:-1]), final.information) @ to_user.T
    dispersion = float(weights @ pearson**2) / _less(len(y), n_terms)
    return GEEFit(start.coef + to_user @ change, sandwich(values), alpha, dispersion, solution)


def _less(count: float, n_terms: int) -> float:
    """Take the fitted terms off a count, but never more than half of it."""
    return max(count - n_terms, count / 2)
