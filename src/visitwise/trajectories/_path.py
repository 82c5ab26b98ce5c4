"""The slopes and the running averages of forecasts."""

from functools import cached_property

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.derivatives import central_differences
from visitwise.trajectories._forecaster import Forecaster


def _quadrature(n_nodes: int) -> tuple[FloatArray, FloatArray]:
    """Give Gauss's rule for a mean over [0, 1] in the root of time, as a forecast moves fastest just after a visit."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    return ((nodes + 1) / 2) ** 2, weights * (nodes + 1) / 2


class ForecastPath:
    """Summaries of the normal scores' forecasts, each from the rows up to a named one."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster, self.table, self.process = forecaster, forecaster.table, forecaster.process
        self.nodes: FloatArray
        self.weights: FloatArray
        is_straight = np.isinf(self.process.smooth_span) and self.process.design.spec is None
        self.nodes, self.weights = (np.array([0.5]), np.ones(1)) if is_straight else _quadrature(5)

    def slope(self, rows: IntArray, time: FloatArray) -> FloatArray:
        """Give the forecasts' rate of change."""
        step = np.array([1e-3 * min(self.process.time_scale, self.process.smooth_span)])
        return central_differences(
            lambda shift: self.forecaster.forecast(rows, time + shift)[0], np.zeros(1), step
        )[..., 0]

    def average(self, rows: IntArray, time: FloatArray) -> FloatArray:
        """Give the mean from the subject's first row to a time.

        Where the subject's whole path is one curve, it is that curve's as now known. Otherwise each stretch between
        two visits has the forecast from the visit before it.
        """
        first = self.table.time[self.table.first_rows[self.table.subject[rows]]]
        if self.process.knows_the_past:
            return self._mean(rows, first, time)
        since, elapsed = self.table.time[rows], (time - first)[:, None]
        recent = self._mean(rows, since, time)
        # Written as a correction to the last stretch's mean, it is also defined at the first row's own time.
        earlier = self._areas[rows] - recent * (since - first)[:, None]
        return recent + earlier / np.where(elapsed != 0, elapsed, 1)

    @cached_property
    def _areas(self) -> FloatArray:
        """The area under the subject's forecasts, up to each row."""
        table = self.table
        following = np.roll(table.time, -1)
        following[table.last_rows] = table.time[table.last_rows]
        areas = self._mean(np.arange(table.n_rows), table.time, following) * (following - table.time)[:, None]
        return pd.DataFrame(areas).groupby(table.subject).cumsum().to_numpy() - areas

    def _mean(self, rows: IntArray, start: FloatArray, stop: FloatArray) -> FloatArray:
        times = start[:, None] + (stop - start)[:, None] * self.nodes
        values = self.forecaster.forecast(np.repeat(rows, len(self.nodes)), times.ravel())[0]
        return self.weights @ values.reshape(*times.shape, values.shape[1])
