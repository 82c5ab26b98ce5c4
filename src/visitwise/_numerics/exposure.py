"""Sums of exp(c'z) over risk sets, for covariates that jump at rows or move with time itself."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.risk_sets import RiskSets
from visitwise._numerics.sandwich import sum_by_group


@dataclass(frozen=True)
class Block:
    """Some intervals, whose covariates are ``fixed[interval] + moving[cell]``.

    Without `moving`, the cells that `sets` covers are the times. With it, intervals that move alike
    share a run of cells, and `cell_time` gives each cell's time: a treatment-by-time term costs two
    runs, however many subjects there are.
    """

    intervals: IntArray | slice
    fixed: FloatArray
    sets: RiskSets
    moving: FloatArray | None = None
    cell_time: IntArray | None = None

    def to_cells(self, coef: FloatArray, values: FloatArray) -> FloatArray:
        """Spread values by time over the cells, times the moving part of exp(c'z)."""
        if self.moving is None:
            return values
        return (values[self.cell_time].T * np.exp(self.moving @ coef)).T


@dataclass(frozen=True)
class Exposure:
    """Time at risk. Below, r = exp(c'z(t)), and sums run over the intervals at risk at each time.

    `blocks` is iterated once for each sum, so it may make its blocks on demand.
    """

    blocks: Iterable[Block]
    n_intervals: int
    n_times: int

    @classmethod
    def of(cls, covariates: FloatArray, sets: RiskSets) -> "Exposure":
        """Describe intervals over which the covariates are constant."""
        return cls([Block(slice(None), covariates, sets)], len(covariates), sets.n_times)

    def totals(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give Σ r and Σ r z at each time."""
        total, moment = np.zeros(self.n_times), np.zeros((self.n_times, len(coef)))
        for block in self.blocks:
            risk = np.exp(block.fixed @ coef)
            zeroth, first = block.sets.at_times(risk), block.sets.at_times(block.fixed, risk)
            if block.moving is not None and block.cell_time is not None:
                factor = np.exp(block.moving @ coef)
                first = (first + zeroth[:, None] * block.moving) * factor[:, None]
                first = sum_by_group(first, block.cell_time, self.n_times)
                zeroth = sum_by_group(zeroth * factor, block.cell_time, self.n_times)
            total += zeroth
            moment += first
        return total, moment

    def products(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ by_time(t) Σ r z z'."""
        result = np.zeros((len(coef), len(coef)))
        for block in self.blocks:
            risk, by_cell = np.exp(block.fixed @ coef), block.to_cells(coef, by_time)
            result += block.fixed.T @ (block.fixed * (risk * block.sets.over_intervals(by_cell))[:, None])
            if block.moving is not None:
                weighted = block.moving * by_cell[:, None]
                cross = weighted.T @ block.sets.at_times(block.fixed, risk)
                result += cross + cross.T + (weighted.T * block.sets.at_times(risk)) @ block.moving
        return result

    def integrals(self, coef: FloatArray, by_time: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) for each interval; `by_time` may have several columns."""
        result = np.zeros((self.n_intervals, *by_time.shape[1:]))
        for block in self.blocks:
            sums = block.sets.over_intervals(block.to_cells(coef, by_time))
            result[block.intervals] = (sums.T * np.exp(block.fixed @ coef)).T
        return result

    def centered_integrals(self, coef: FloatArray, by_time: FloatArray, center: FloatArray) -> FloatArray:
        """Give Σₜ r by_time(t) (z − center(t)) for each interval, for the first columns of z."""
        width = center.shape[1]
        result = np.zeros((self.n_intervals, width))
        for block in self.blocks:
            by_cell = block.to_cells(coef, by_time)
            shift = -center if block.moving is None else block.moving[:, :width] - center[block.cell_time]
            sums = block.sets.over_intervals(shift * by_cell[:, None])
            sums += block.fixed[:, :width] * block.sets.over_intervals(by_cell)[:, None]
            sums *= np.exp(block.fixed @ coef)[:, None]
            result[block.intervals] = sums
        return result
