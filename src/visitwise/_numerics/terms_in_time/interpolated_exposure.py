"""Time at risk whose terms in time are interpolated on a tree of panels."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, weighted_products
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.terms_in_time.panel_tree import PanelTree


@dataclass(frozen=True)
class InterpolatedExposure(Exposure):
    """Time at risk without blocks: the columns `moves` are in `tree`, and are zero in `fixed`."""

    fixed: FloatArray = field(kw_only=True)
    moves: BoolArray = field(kw_only=True)
    tree: PanelTree = field(kw_only=True)

    def refine(self, coef: FloatArray) -> bool:
        """Make the sums accurate near `coef`, here and in weighted copies, and say whether that changed them."""
        return self.tree.refine(coef[self.moves])

    def totals(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give Σ r and Σ r z at each time."""
        sums = self.tree.totals(coef[self.moves], self._with_ones * self._steady_risk(coef)[:, None])
        # The sweep gives the fixed columns before the moving ones.
        return sums[:, 0].copy(), sums.take(1 + np.argsort(np.argsort(self.moves, kind="stable")), axis=1)

    def products(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ by_time(t) Σ r z z'."""
        sums, own = self._moments(coef, by_time)
        fixed = self._with_ones[:, 1:]
        result = np.empty((len(coef), len(coef)))
        result[np.ix_(~self.moves, ~self.moves)] = weighted_products(fixed, sums[:, 0], fixed)
        result[np.ix_(~self.moves, self.moves)] = cross = fixed.T @ sums[:, 1:]
        result[np.ix_(self.moves, ~self.moves)] = cross.T
        result[np.ix_(self.moves, self.moves)] = own
        return result

    def integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) for each interval; `by_time` may have several columns."""
        columns = [self._moments(coef, values)[0][:, 0] for values in by_time.reshape(len(by_time), -1).T]
        return (
            np.column_stack(columns)
            .take(self.tree.rank, axis=0)
            .reshape(self.n_intervals, *by_time.shape[1:])
        )

    def centered_integrals(self, coef: FloatArray, by_time: FloatArray, center: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) (z − center(t)) for each interval."""
        return self._term_integrals(coef, by_time) - self.integrals(coef, center * by_time[:, None])

    def linear_integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ weight · c'z(t) by_time(t) for each interval; `by_time` has several columns."""
        return np.column_stack([self._term_integrals(0 * coef, values) @ coef for values in by_time.T])

    @cached_property
    def _with_ones(self) -> FloatArray:
        """A one and the fixed terms, in the tree's order."""
        return np.column_stack([np.ones(len(self.fixed)), self.fixed[:, ~self.moves]]).take(
            self.tree.order, 0
        )

    def _steady_risk(self, coef: FloatArray) -> FloatArray:
        """Give the fixed terms' factor of the rate, in the tree's order."""
        risk = np.exp(self._with_ones @ np.r_[0, coef[~self.moves]])
        return risk if self.weights is None else risk * self.weights.take(self.tree.order)

    def _term_integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        sums = self._moments(coef, by_time)[0].take(self.tree.rank, axis=0)
        result = self.fixed * sums[:, :1]
        result[:, self.moves] = sums[:, 1:]
        return result

    def _moments(self, coef: FloatArray, by_time: FloatArray) -> tuple[FloatArray, FloatArray]:
        """With m the moving terms, give Σₜ r by_time (1, m) in the tree's order, and Σ r by_time m m' over all."""
        steady = self._steady_risk(coef)
        sums, squares = self.tree.moments(coef[self.moves], steady, np.require(by_time, float, ["C", "W"]))
        sums *= steady[:, None]
        return sums, squares
