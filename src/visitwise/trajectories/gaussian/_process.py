"""A fitted Gaussian process, and its forecasts."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.vectors import aligned_zeros
from visitwise._numerics.markers.gaussian.fit import Histories, log_likelihood
from visitwise._numerics.markers.gaussian.kalman import REPLACE_ALL, REPLACE_NONE, unpadded, workspace
from visitwise._numerics.markers.gaussian.kalman_passes import (
    Queries,
    Sensitivities,
    forecast_pass,
    sensitivity_pass,
)
from visitwise._numerics.markers.gaussian.state_space import StateSpace
from visitwise._numerics.markers.links import IdentityLink, Link
from visitwise._tables.columns import Column
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import Forecaster, Trajectories


@dataclass(frozen=True)
class FittedProcess(Trajectories):
    """A process of markers that are normal as they are. `params` are natural and standardised."""

    space: StateSpace

    @property
    def marker_links(self) -> list[Link]:
        """The standardisations."""
        return [
            IdentityLink(*pair)
            for pair in zip(self.marker_scaling.center, self.marker_scaling.scale, strict=True)
        ]

    @property
    def noise(self) -> FloatArray:
        """The covariance of a visit's measurement errors."""
        return np.diag(self.space.dynamics(self.params).noise)

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for."""
        return [Column(name, allow_missing=True) for name in self.markers] + self.design.columns

    @property
    def is_constant(self) -> bool:
        """Whether forecasts stay as they are between visits."""
        return self.space.replace == REPLACE_ALL

    @property
    def knows_the_past(self) -> bool:
        """Whether each subject has one straight line."""
        return not (self.space.diffuses or self.is_constant)

    @property
    def smooth_span(self) -> float:
        """How far back in time a forecast's formula can be continued and stay close to a polynomial."""
        if self.space.log_unit:
            return 0.3
        rates = self.params[self.space.parts["rates"]]
        return 0.5 * self.time_scale / rates.max() if len(rates) else np.inf

    def forecaster(self, table: VisitTable) -> "GaussianForecaster":
        """Prepare forecasts from a table's rows."""
        return GaussianForecaster(self, table)

    def log_likelihood(self, table: VisitTable, weights: FloatArray) -> float:
        """Give the weighted log-likelihood of a table's measurements."""
        data = self.histories(table, weights)
        return log_likelihood(self.space, self.params, data)[0] + self.log_jacobian(data)

    def histories(self, table: VisitTable, weights: FloatArray | None = None) -> Histories:
        """Standardise a table."""
        return Histories(
            table.offsets,
            self.standard_time(table.time),
            self.marker_scaling.apply(table.numbers(self.markers)),
            self.design_scaling.apply(self.design.matrix(table)),
            np.ones(table.n_subjects) if weights is None else weights,
        )

    def log_jacobian(self, data: Histories) -> float:
        """Give what a log-likelihood of standardised markers lacks of one in the markers' own units."""
        weights = data.weights[data.subject]
        counts = weights @ ~np.isnan(data.markers)
        if self.space.replace != REPLACE_NONE:
            counts = np.array([weights[data.repeats(k)[0]].sum() for k in range(len(self.markers))])
        return -float(counts @ np.log(self.marker_scaling.scale))


class GaussianForecaster(Forecaster):
    """Forecasts by the Kalman filter, which also has their derivatives in every parameter."""

    process: FittedProcess

    def __init__(self, process: FittedProcess, table: VisitTable) -> None:
        super().__init__(process, table)
        self.model = process.space.dynamics(process.params)
        self.coef = process.space.mean_coef(process.params)
        self.rows = process.histories(table).rows(self.coef)

    def at(self, params: FloatArray) -> Self:
        """Give the forecaster of the same table at other parameters."""
        other, space = copy.copy(self), self.process.space
        other.model, other.coef = space.dynamics(params), space.mean_coef(params)
        shift = self.rows.design @ (self.coef - other.coef).T
        other.rows = self.rows._replace(deviation=self.rows.deviation + shift)
        return other

    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give means, and with `variance` the lower triangles of the covariances."""
        d = len(self.coef)
        mean = self._design(rows, time) @ self.coef.T
        if self.process.is_constant:
            last = self._last_measured[rows - before]
            known = (last >= self.table.offsets[self.table.subject[rows], None]) & (
                last <= (rows - before)[:, None]
            )
            mean += np.where(known, np.take_along_axis(self.rows.deviation, last, axis=0), 0.0)
            return mean, np.zeros((len(rows), variance * d * (d + 1) // 2))
        covariance = np.empty((len(rows), variance * d * (d + 1) // 2))
        work = workspace(self.model, 0, tangents=False)
        forecast_pass(self.model, work, self.rows, self._queries(rows, time, before), mean, covariance)
        return mean, covariance

    def last_values(self, rows: IntArray) -> FloatArray:
        """Give each marker's last measurement by some rows, as it was written; NaN before the first."""
        last = self._last_measured[rows]
        values = np.column_stack(
            [self.table.columns[name][last[:, k]] for k, name in enumerate(self.process.markers)]
        )
        return np.where(last >= self.table.offsets[self.table.subject[rows], None], values, np.nan)

    def sensitivity(
        self, rows: IntArray, time: FloatArray, coef: FloatArray, method: int, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Differentiate forecasts in the parameters, for a hazard with the markers' coefficients `coef`.

        Give the markers' z, summed with the first column of `weights`, and η, summed with each of the others.
        """
        (d, n_terms), design = self.coef.shape, self._design(rows, time)
        if self.process.is_constant:
            # Only a marker that has not been measured yet depends on a parameter: its mean, which has one term.
            unmeasured = self._last_measured[rows] < self.table.offsets[self.table.subject[rows], None]
            sums, padding = weights.T @ unmeasured, [(0, 0), (0, len(self.process.params) - d)]
            return np.pad(np.diag(sums[0]), padding), np.pad(sums[1:] * coef, padding)
        work = workspace(self.model, n_terms, tangents=True)
        by_query, weighted = np.zeros((len(rows), len(work.dv))), np.zeros((d, len(work.dv)))
        for k in range(d):
            by_query[:, k * n_terms : (k + 1) * n_terms] = coef[k] * design
            weighted[k, k * n_terms : (k + 1) * n_terms] = weights[:, 0] @ design
        out = Sensitivities(by_query, weighted, aligned_zeros(work.dM.shape))
        queries = self._queries(rows, time, False)
        sensitivity_pass(self.model, work, self.rows, queries, coef, int(method), weights[:, 0].copy(), out)
        kept = unpadded(self.model, n_terms)
        return weighted[:, kept], (weights[:, 1:].T @ by_query)[:, kept]

    @cached_property
    def _last_measured(self) -> IntArray:
        """Each marker's last row with a value, at or before each row; another subject's, or -1, if there is none."""
        rows = np.arange(self.table.n_rows, dtype=np.int32)[:, None]
        return np.maximum.accumulate(np.where(np.isnan(self.rows.deviation), -1, rows), axis=0)

    def _queries(self, rows: IntArray, time: FloatArray, before: bool) -> Queries:
        first = self.table.offsets[self.table.subject[rows]]
        return Queries(first, rows + (not before), self.process.standard_time(time))
