"""The pairwise likelihood: its maximum, its U-statistic sandwich and its ratio statistic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.pairs.exact_sums import PairSums, exact_sweep
from visitwise._numerics.pairs.interpolated_sums import ROWS_PER_CELL, interpolated_sweep
from visitwise._numerics.sandwich import influence, sandwich
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.solver import Evaluation, Solution, invert, solve

Result = TypeVar("Result")

# Up to this many rows, the exact sweep is about as quick as two grids.
EXACT_ROWS = 5000
_GRIDS = (32, 64, 128, 256, 512, 1024, 2048)
# Two grids must agree to this share of a standard error. Halving the cells cuts the error some
# fifty-fold, so the finer one is well within it.
_AGREEMENT = 0.005


@dataclass(frozen=True)
class PairwiseFit:
    """A maximum, on the standardised scale. `n_cells` is the grid's side, or None for the exact sweep."""

    solution: Solution
    covariance: FloatArray
    n_cells: int | None

    @property
    def se(self) -> FloatArray:
        """The standard errors."""
        return np.sqrt(np.diag(self.covariance))


class PairwiseLikelihood:
    """Σ log σ((y − y′) β'(x − x′)) over pairs of rows from different subjects, on standardised data.

    `sweep` is "exact", "interpolated" or "auto". `on_fallback` is called before an exact sweep takes
    over from grids that did not agree. The user's coefficients are ``params / units``.
    """

    def __init__(
        self,
        design: FloatArray,
        y: FloatArray,
        offsets: IntArray,
        sweep: str,
        on_fallback: Callable[[], None],
    ) -> None:
        scaling = Scaling.of(design, baseline=True)
        y_scale = y.std() or 1.0
        self.x = np.ascontiguousarray(scaling.apply(design).T)
        self.y = (y - y.mean()) / y_scale
        self.units = scaling.scale * y_scale
        self.offsets, self.on_fallback = offsets, on_fallback
        self.interpolates = sweep == "interpolated" or (sweep == "auto" and len(y) > EXACT_ROWS)

    def maximise(self, known: FloatArray | None = None) -> PairwiseFit:
        """Find the estimates, on ever finer grids until two agree. `known` ones are a start."""
        start = self._least_squares() if known is None else known
        if len(self.y) > EXACT_ROWS and (separating := self._separating()).any():
            # There is no maximum, and the search for one would run through every grid and the exact sweep.
            fit = self._maximise(start, _GRIDS[0])
            fit.solution.unsettled = separating
            return fit
        if known is None and not self.interpolates and len(self.y) > EXACT_ROWS:
            # Starting from a grid's answer saves all but two or three of the exact sweeps.
            rough = self._maximise(start, _GRIDS[2])
            start = rough.solution.params if rough.solution.converged else start

        def compute(n_cells: int | None) -> PairwiseFit:
            nonlocal start
            fit = self._maximise(start, n_cells)
            start = fit.solution.params if fit.solution.converged else start
            return fit

        def agree(coarse: PairwiseFit, fine: PairwiseFit) -> bool:
            gaps = np.abs([coarse.solution.params - fine.solution.params, coarse.se - fine.se])
            settled = coarse.solution.converged and fine.solution.converged
            return settled and bool((gaps <= _AGREEMENT * fine.se).all())

        return self._refine(compute, agree)

    def ratio_statistic(
        self, fit: PairwiseFit, tested: IntArray, values: FloatArray
    ) -> tuple[float, FloatArray, Solution]:
        """Give T = 2 (ℓ̂ − ℓ₀) for ``params[tested] = values``, its χ² weights, and the null fit.

        T is asymptotically Σ λ χ²₁, where the λ are the eigenvalues of the tested block of the
        sandwich, corrected for leverage, relative to that block of the inverse information.
        """
        params = fit.solution.params
        block = np.ix_(tested, tested)
        inverse = invert(fit.solution.evaluation.information, positive=True)
        precision = invert(inverse[block], positive=True)
        weights = np.linalg.eigvals(
            precision @ self._leveraged_covariance(fit.solution.evaluation)[block]
        ).real
        free = np.setdiff1d(np.arange(len(params)), tested)
        start = params + inverse[:, tested] @ precision @ (values - params[tested])
        start[tested] = values

        def compute(n_cells: int | None) -> tuple[float, Solution]:
            null = self._solve(start, free, n_cells)
            top = fit.solution.evaluation.extra if n_cells == fit.n_cells else self._sweep(params, n_cells)
            return max(2 * (top.log_likelihood - null.evaluation.extra.log_likelihood), 0.0), null

        def agree(coarse: tuple[float, Solution], fine: tuple[float, Solution]) -> bool:
            z = np.sqrt(np.array([coarse[0], fine[0]]) / weights.mean())
            return fine[1].converged and bool(abs(z[0] - z[1]) <= _AGREEMENT * max(1.0, z[1] / 10))

        statistic, null = compute(None) if fit.n_cells is None else self._refine(compute, agree)
        return statistic, weights, null

    def mean_log_likelihood(self, params: FloatArray) -> float:
        """Average over the pairs."""
        n_pairs = (len(self.y) ** 2 - int((np.diff(self.offsets) ** 2).sum())) / 2
        return self._refine(
            lambda n_cells: self._sweep(params, n_cells).log_likelihood / n_pairs,
            lambda coarse, fine: abs(coarse - fine) <= 1e-6 * max(1.0, abs(fine)),
        )

    def _refine(
        self, compute: Callable[[int | None], Result], agree: Callable[[Result, Result], bool]
    ) -> Result:
        if self.interpolates:
            coarse = compute(_GRIDS[0])
            for n_cells in _GRIDS[1:]:
                if n_cells * ROWS_PER_CELL > max(len(self.y), 2 * EXACT_ROWS):
                    break
                fine = compute(n_cells)
                if agree(coarse, fine):
                    return fine
                coarse = fine
            self.on_fallback()
        return compute(None)

    def _sweep(self, params: FloatArray, n_cells: int | None) -> PairSums:
        data = self.y, params @ self.x, self.x, self.offsets
        return exact_sweep(*data) if n_cells is None else interpolated_sweep(*data, n_cells)

    def _solve(self, start: FloatArray, free: IntArray, n_cells: int | None) -> Solution:
        def evaluate(moved: FloatArray) -> Evaluation:
            params = start.copy()
            params[free] = moved
            sums = self._sweep(params, n_cells)
            information = (sums.curvature @ self.x.T)[np.ix_(free, free)]
            # A grid moves with β, so its log-likelihood is too rough to judge the last small steps.
            objective = sums.log_likelihood if n_cells is None else None
            return Evaluation(
                sums.scores.sum(axis=1)[free] / 2, (information + information.T) / 2, objective, sums
            )

        if n_cells is None:
            return solve(evaluate, start[free], max_step=1e3)
        return solve(evaluate, start[free], max_step=1e3, max_iter=20, tolerance=1e-7)

    def _maximise(self, start: FloatArray, n_cells: int | None) -> PairwiseFit:
        solution = self._solve(start, np.arange(len(start)), n_cells)
        return PairwiseFit(solution, sandwich(self._influence(solution.evaluation)), n_cells)

    def _influence(self, top: Evaluation) -> FloatArray:
        # By Hájek's projection, a subject's share of the score is the sum over all pairs that they are in.
        return influence(np.add.reduceat(top.extra.scores, self.offsets[:-1], axis=1).T, top.information)

    def _leveraged_covariance(self, top: Evaluation) -> FloatArray:
        """Give the sandwich with each influence value v grown to v + H⁻¹Hᵢv, a step towards the jackknife.

        The fit has absorbed that much of the subject's score; Hᵢ is the information in their pairs. A
        row's part of Hᵢ is rr'/W, from its `curvature` r and `weight` W, plus W times the weighted
        covariance of its partners' terms. That is taken as common to all rows, and so fixed by ΣHᵢ = 2H.
        """
        values = self._influence(top)
        sums = top.extra
        first_rows = self.offsets[:-1]
        weight = np.maximum(sums.weight, 1e-6 * sums.weight.mean())
        root = sums.curvature.T / np.sqrt(weight)[:, None]
        common = (2 * top.information - root.T @ root) / weight.sum()
        by_row = np.repeat(values, np.diff(self.offsets), axis=0)
        absorbed = root * (root * by_row).sum(axis=1, keepdims=True) + weight[:, None] * (by_row @ common)
        return sandwich(values + influence(np.add.reduceat(absorbed, first_rows), top.information))

    def _separating(self) -> BoolArray:
        """Mark the terms that no pair of rows orders against y, or none with it, and such factors."""

        def in_order(x: FloatArray, y: FloatArray) -> bool:
            return any(bool((np.diff(v[np.lexsort((v, x))]) >= 0).all()) for v in (y, -y))

        few = slice(None, None, len(self.y) // 500)  # these rows clear nearly every term
        marked = np.zeros(len(self.x), dtype=bool)
        single = ((slice(term, term + 1), x) for term, x in enumerate(self.x))
        for terms, x in chain(single, _factors(self.x)):
            marked[terms] |= in_order(x[few], self.y[few]) and in_order(x, self.y)
        return marked

    def _least_squares(self) -> FloatArray:
        """Give slopes over the residual variance, which is the answer for a Gaussian random sample."""
        slopes = invert(self.x @ self.x.T) @ (self.x @ self.y)
        return slopes / max(np.var(self.y - slopes @ self.x), 0.01)


def _factors(x: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
    """Give each run of indicators that exclude one another, and its sum, which is 0 at the reference level."""
    first, total = 0, np.zeros(x.shape[1])
    for term, values in enumerate(x):
        on = values == values.max()
        if not (on | (values == values.min())).all():
            first = term + 1
            total = np.zeros(len(on))
        elif total[on].any():
            first = term
            total = on.astype(float)
        else:
            total = total + on
            if term > first:
                yield slice(first, term + 1), total
