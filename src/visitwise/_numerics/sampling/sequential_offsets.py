"""Sequential offsetted regressions: the auxiliary model, then the outcome's model given being sampled."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.families import Family, get_family
from visitwise._numerics.gee import WorkingCorrelation
from visitwise._numerics.glm import GLMFit, fit_glm
from visitwise._numerics.sampling.sampled_distribution import Moments, Selection, sampled_moments
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Evaluation, Solution, solve


@dataclass(frozen=True)
class AuxiliaryFit:
    """The model logit λ = w₁'γ₁ + h(y) w₂'γ₂ in the population, and each subject's influence on γ."""

    coef: FloatArray
    influence: FloatArray
    main: FloatArray
    interaction: FloatArray
    selection: Selection
    solution: Solution


@dataclass(frozen=True)
class OffsetFit:
    """The outcome's model. `influence` has a last column for log σ if the outcome is Gaussian."""

    coef: FloatArray
    sigma: float
    influence: FloatArray
    correlation: float
    pearson: FloatArray
    solution: Solution


def fit_auxiliary(
    design: FloatArray,
    interaction: FloatArray,
    z: FloatArray,
    ratio: FloatArray,
    transform: Callable[[FloatArray], FloatArray],
    offsets: IntArray,
) -> AuxiliaryFit:
    """Regress z on ``design = [w₁, h(y) w₂]``. Sampling multiplies the odds by the ratio: an offset."""
    fit = fit_glm(design, z, get_family("binomial"), offset=np.log(ratio))
    values = influence(np.add.reduceat(fit.scores, offsets[:-1]), fit.information) @ fit.to_user.T
    n_main = design.shape[1] - interaction.shape[1]
    main = design[:, :n_main]
    selection = Selection(main @ fit.coef[:n_main], interaction @ fit.coef[n_main:], ratio, transform)
    return AuxiliaryFit(fit.coef, values, main, interaction, selection, fit.solution)


def no_auxiliary(offsets: IntArray) -> AuxiliaryFit:
    """Describe a random sample: the ratio is 1, and there is nothing to estimate."""
    zeros, empty = np.zeros(offsets[-1]), np.zeros((offsets[-1], 0))
    solution = Solution(zeros[:0], Evaluation(zeros[:0], empty[:0]), 0, np.zeros(0, dtype=bool))
    selection = Selection(zeros, zeros, zeros + 1, np.zeros_like)
    return AuxiliaryFit(zeros[:0], empty[: len(offsets) - 1], empty, empty, selection, solution)


def fit_outcome(
    design: FloatArray, y: FloatArray, family: Family, working: WorkingCorrelation, auxiliary: AuxiliaryFit
) -> OffsetFit:
    """Solve Σ D'V⁻¹(y − μ_S) = 0, with the likelihood's equation for σ if the outcome is Gaussian."""
    naive = fit_glm(design, y, family)
    equations = _Equations(naive, y, family, auxiliary.selection)
    n_terms = design.shape[1]
    if equations.gaussian and equations.unit <= 1e-13 * np.abs(y).max():
        # The terms give y exactly. No sampling can bias that, and there is no distribution to integrate over.
        none = np.zeros((len(working.offsets) - 1, n_terms + 1))
        settled = replace(naive.solution, unsettled=np.zeros(n_terms + 1, dtype=bool))
        return OffsetFit(naive.coef, 0.0, none, 0.0, np.zeros(len(y)), settled)
    start = np.zeros(n_terms + equations.gaussian)
    if working.kind != "independence":
        # Independence has a likelihood to climb, so it comes near the root from any distance.
        start = equations.solve(start, replace(working, kind="independence"), tolerance=0.05).params
    solution = equations.solve(start, working, tolerance=1e-8)
    if not equations.gaussian:  # separation in the sample is separation in the population
        solution.unsettled[:n_terms] |= naive.solution.unsettled

    left, residuals, moments, pearson, alpha = solution.evaluation.extra
    scores = np.hstack([part * residual[:, None] for part, residual in zip(left, residuals, strict=False)])
    # γ moves the equations through the sampled means alone, by way of a = w₁'γ₁ and b = w₂'γ₂.
    derivative = -np.block(
        [
            [(part.T * by_level) @ auxiliary.main, (part.T * by_slope) @ auxiliary.interaction]
            for part, (by_level, by_slope) in zip(left, moments.sensitivity, strict=False)
        ]
    )
    by_subject = np.add.reduceat(scores, working.offsets[:-1])
    values = influence(by_subject, solution.evaluation.information, [(derivative, auxiliary.influence)])
    to_user = equations.unit * naive.to_user
    values[:, :n_terms] = values[:, :n_terms] @ to_user.T
    coef = naive.coef + to_user @ solution.params[:n_terms]
    return OffsetFit(coef, equations.sigma(solution.params), values, alpha, pearson, solution)


class _Equations:
    """The equations in the change from the uncorrected fit, then in log σ; both are in units of its σ."""

    def __init__(self, naive: GLMFit, y: FloatArray, family: Family, selection: Selection) -> None:
        self.standard = naive.standard
        self.family = family
        self.gaussian = family.name == "gaussian"
        self.unit = float(np.sqrt(np.mean((y - naive.mean) ** 2))) if self.gaussian else 1.0
        # Far from zero, the last small steps of the mean would be lost to rounding.
        origin = float(y.mean()) if self.gaussian else 0.0
        self.y, self.linear = y - origin, naive.linear - origin
        # A designed study has few patterns of covariates, and each needs its integrals once.
        sampling = np.column_stack([selection.level, selection.slope, selection.ratio])
        self.distinct, self.pattern = _distinct_rows(np.hstack([self.standard, sampling]))
        level, slope, ratio = sampling[self.distinct].T
        self.selection = Selection(level, slope, ratio, selection.transform, origin)

    def sigma(self, params: FloatArray) -> float:
        return self.unit * float(np.exp(params[-1])) if self.gaussian else 1.0

    def solve(self, start: FloatArray, working: WorkingCorrelation, tolerance: float) -> Solution:
        # Steps are short because the integrals grow with the mean and with σ.
        return solve(lambda params: self.evaluate(params, working), start, tolerance=tolerance, max_step=2.0)

    def evaluate(self, params: FloatArray, working: WorkingCorrelation) -> Evaluation:
        standard = self.standard
        sigma = self.sigma(params)
        linear = self.linear + standard @ (self.unit * params[: standard.shape[1]])
        rows = self.family.terms(self.y, linear)
        if self.family.name == "poisson" and not rows.mean.max() < 100 * (self.y.max() + 10):
            return Evaluation(np.full(len(params), np.nan), np.eye(len(params)))  # a wild trial step
        at = linear[self.distinct], rows.mean[self.distinct]
        by_pattern = sampled_moments(self.family.name, *at, sigma, self.selection)
        moments = Moments(*(part.take(self.pattern, axis=-1) for part in by_pattern))
        u = rows.score / sigma
        residuals = np.array([u, u**2]) - moments.mean
        deviation = np.sqrt(np.maximum(moments.covariance[0, 0], 1e-300))
        pearson = residuals[0] / deviation
        alpha = working.estimate(pearson, standard.shape[1])

        # The sampled distribution is an exponential family too: its scores are x·u and u², less their means, and
        # the means' derivatives are covariances with them. A working correlation mixes the first only.
        right = [standard * (self.unit / sigma), np.ones((len(u), 1))][: 1 + self.gaussian]
        left = [working.precondition(right[0], deviation, alpha), *right[1:]]
        score = np.concatenate([residuals[i] @ part for i, part in enumerate(left)])
        information = np.block(
            [
                [(part.T * moments.covariance[i, j]) @ other for j, other in enumerate(right)]
                for i, part in enumerate(left)
            ]
        )
        objective = None
        if working.kind == "independence":
            objective = -rows.deviance.sum() / (2 * sigma**2) - moments.log_total.sum()
            objective -= len(u) * np.log(sigma / self.unit)
        return Evaluation(score, information, objective, (left, residuals, moments, pearson, alpha))


def hides_strata(design: FloatArray, ratio: FloatArray) -> bool:
    """Whether two equal rows of the design have different ratios."""
    order = np.argsort(_mixture(design))
    changes = np.flatnonzero(np.abs(np.diff(np.log(ratio[order]))) > 1e-6)
    return bool((design[order[changes]] == design[order[changes + 1]]).all(axis=1).any())


def _mixture(matrix: FloatArray) -> FloatArray:
    """Give one number for each row. Sorting these is far quicker than sorting the rows."""
    return matrix @ np.cos(np.arange(matrix.shape[1]))


def _distinct_rows(matrix: FloatArray) -> tuple[IntArray, IntArray]:
    """Give one row of each kind, and each row's kind. Where few rows repeat, each is its own kind."""
    _, distinct, kind = np.unique(_mixture(matrix), return_index=True, return_inverse=True)
    if 2 * len(distinct) < len(matrix) and np.array_equal(matrix[distinct][kind], matrix):
        return distinct, kind
    return np.arange(len(matrix)), np.arange(len(matrix))
