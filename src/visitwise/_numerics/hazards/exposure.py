"""Sums of exp(c'z) over risk sets, for covariates that jump at rows or move with time itself."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group, weighted_products
from visitwise._numerics.hazards.risk_sets import RiskSets


@dataclass(frozen=True)
class Block:
    """Some intervals, whose covariates are ``fixed[interval] + moving[cell]``.

    Without `moving`, the cells that `sets` covers are the times. With it, intervals that move alike
    share a run of cells, and `cell_time` gives each cell's time: a treatment-by-time term costs two
    runs, however many subjects there are. `with_ones` is a column of ones and then `fixed`, so that one
    sweep gives a sum and its moments.
    """

    intervals: IntArray | slice
    with_ones: FloatArray
    sets: RiskSets
    moving: FloatArray | None = None
    cell_time: IntArray | None = None

    @classmethod
    def of(cls, intervals: IntArray | slice, fixed: FloatArray, sets: RiskSets, *cells: Any) -> "Block":
        """Lay out a block; `cells` are `moving` and `cell_time`."""
        return cls(intervals, np.column_stack([np.ones(len(fixed)), fixed]), sets, *cells)

    @property
    def fixed(self) -> FloatArray:
        """The covariates that are constant over each interval."""
        return self.with_ones[:, 1:]

    def to_cells(self, coef: FloatArray, values: FloatArray) -> FloatArray:
        """Spread values by time over the cells, times the moving part of exp(c'z)."""
        if self.moving is None:
            return values
        return (values[self.cell_time].T * np.exp(self.moving @ coef)).T


@dataclass(frozen=True)
class Exposure:
    """Time at risk. Below, r = weight · exp(c'z(t)), and sums run over the intervals at risk at each time.

    `blocks` is iterated once for each sum, so it may make its blocks on demand.
    """

    blocks: Iterable[Block]
    n_intervals: int
    n_times: int
    weights: FloatArray | None = None

    @classmethod
    def of(cls, covariates: FloatArray, sets: RiskSets) -> "Exposure":
        """Describe intervals over which the covariates are constant."""
        return cls([Block.of(slice(None), covariates, sets)], len(covariates), sets.n_times)

    def weighted(self, weights: FloatArray) -> "Exposure":
        """Give each interval a weight, of either sign."""
        return replace(self, weights=weights)

    def refine(self, coef: FloatArray) -> bool:
        """Make the sums accurate near `coef`, and say whether that changed them. These are exact."""
        return False

    def _risk(self, block: Block, coef: FloatArray) -> FloatArray:
        risk = np.exp(block.fixed @ coef)
        return risk if self.weights is None else risk * self.weights[block.intervals]

    def totals(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give Σ r and Σ r z at each time."""
        sums = None
        for block in self.blocks:
            part = block.sets.at_times(block.with_ones, self._risk(block, coef))
            if block.moving is not None and block.cell_time is not None:
                part[:, 1:] += part[:, :1] * block.moving
                part *= np.exp(block.moving @ coef)[:, None]
                part = sum_by_group(part, block.cell_time, self.n_times)
            sums = part if sums is None else sums + part
        assert sums is not None
        return sums[:, 0].copy(), sums[:, 1:]

    def risk_sums(self, coef: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the `totals` as the partial likelihood takes them."""
        total, moment = self.totals(coef)
        return total, moment, moment

    def products(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ by_time(t) Σ r z z'."""
        result = np.zeros((len(coef), len(coef)))
        for block in self.blocks:
            risk, by_cell = self._risk(block, coef), block.to_cells(coef, by_time)
            fixed = block.fixed
            result += weighted_products(fixed, risk * block.sets.over_intervals(by_cell), fixed)
            if block.moving is not None:
                weighted = block.moving * by_cell[:, None]
                cross = weighted.T @ block.sets.at_times(fixed, risk)
                result += cross + cross.T + (weighted.T * block.sets.at_times(risk)) @ block.moving
        return result

    def integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) for each interval; `by_time` may have several columns."""
        result = np.zeros((self.n_intervals, *by_time.shape[1:]))
        for block in self.blocks:
            sums = block.sets.over_intervals(block.to_cells(coef, by_time))
            result[block.intervals] = (sums.T * self._risk(block, coef)).T
        return result

    def centered_integrals(self, coef: FloatArray, by_time: FloatArray, center: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) (z − center(t)) for each interval."""
        result = np.zeros((self.n_intervals, len(coef)))
        for block in self.blocks:
            by_cell = block.to_cells(coef, by_time)
            shift = -center if block.moving is None else block.moving - center[block.cell_time]
            shift *= by_cell[:, None]
            sums = block.sets.over_intervals(shift)
            del shift
            sums += block.fixed * block.sets.over_intervals(by_cell)[:, None]
            sums *= self._risk(block, coef)[:, None]
            result[block.intervals] = sums
        return result

    def linear_integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ weight · c'z(t) by_time(t) for each interval; `by_time` has several columns."""
        result = np.zeros((self.n_intervals, by_time.shape[1]))
        for block in self.blocks:
            by_cell = block.to_cells(0 * coef, by_time)
            sums = block.sets.over_intervals(by_cell) * (block.fixed @ coef)[:, None]
            if block.moving is not None:
                sums += block.sets.over_intervals(by_cell * (block.moving @ coef)[:, None])
            result[block.intervals] = sums
        return result if self.weights is None else result * self.weights[:, None]
