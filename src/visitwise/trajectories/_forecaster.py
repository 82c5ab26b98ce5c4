"""A fitted process, and its forecasts for the subjects of a table."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.vectors import aligned_zeros
from visitwise._numerics.markers.kalman import REPLACE_ALL, REPLACE_NONE, unpadded, workspace
from visitwise._numerics.markers.kalman_passes import Queries, Sensitivities, forecast_pass, sensitivity_pass
from visitwise._numerics.markers.process_fit import Histories
from visitwise._numerics.markers.state_space import StateSpace
from visitwise._numerics.scaling import Scaling
from visitwise.tables.columns import Column
from visitwise.tables.design import Design
from visitwise.tables.visits import VisitTable


@dataclass(frozen=True)
class FittedProcess:
    """All that a forecast needs, and part of saved models. `params` are natural and standardised."""

    markers: list[Hashable]
    design: Design
    design_scaling: Scaling
    marker_scaling: Scaling
    time_origin: float
    time_scale: float
    space: StateSpace
    params: FloatArray

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for."""
        return [Column(name, allow_missing=True) for name in self.markers] + self.design.columns

    @property
    def is_constant(self) -> bool:
        """Whether forecasts stay as they are between visits."""
        return self.space.replace == REPLACE_ALL

    @property
    def smooth_span(self) -> float:
        """How far back in time a forecast's formula can be continued and stay close to a polynomial."""
        if self.space.log_unit:
            return 0.3
        rates = self.params[self.space.parts["rates"]]
        return 0.5 * self.time_scale / rates.max() if len(rates) else np.inf

    def standard_time(self, time: FloatArray) -> FloatArray:
        """Put times on the filter's scale."""
        return (time - self.time_origin) / self.time_scale

    def histories(self, table: VisitTable) -> Histories:
        """Standardise a table."""
        return Histories(
            table.offsets,
            self.standard_time(table.time),
            self.marker_scaling.apply(table.numbers(self.markers)),
            self.design_scaling.apply(self.design.matrix(table)),
        )

    def log_jacobian(self, data: Histories) -> float:
        """Give what a log-likelihood of standardised markers lacks of one in the markers' own units."""
        counts = np.count_nonzero(~np.isnan(data.markers), axis=0)
        if self.space.replace != REPLACE_NONE:
            counts = np.array([len(data.repeats(k)[0]) for k in range(len(self.markers))])
        return -float(counts @ np.log(self.marker_scaling.scale))


class Forecaster:
    """Forecasts of standardised markers from a table's rows.

    Each forecast names a row, in increasing order, and a time. It uses the subject's rows up to that
    one, and holds that row's covariates.
    """

    def __init__(self, process: FittedProcess, table: VisitTable) -> None:
        self.process, self.table = process, table
        self.model = process.space.dynamics(process.params)
        self.coef = process.space.mean_coef(process.params)
        self.rows = process.histories(table).rows(self.coef)
        self.values = process.design.formula.values(table)
        self.values_after = process.design.formula.values(table, after=True)

    def at(self, params: FloatArray) -> "Forecaster":
        """Give the forecaster of the same table at other parameters."""
        other, space = copy.copy(self), self.process.space
        other.model, other.coef = space.dynamics(params), space.mean_coef(params)
        shift = self.rows.design @ (self.coef - other.coef).T
        other.rows = self.rows._replace(deviation=self.rows.deviation + shift)
        return other

    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give means, and with `variance` the lower triangles of the covariances, free of noise.

        With `before`, the named row's own markers are not used.
        """
        d = len(self.coef)
        mean = self._design(rows, time) @ self.coef.T
        covariance = np.empty((len(rows), variance * d * (d + 1) // 2))
        work = workspace(self.model, 0, tangents=False)
        forecast_pass(self.model, work, self.rows, self._queries(rows, time, before), mean, covariance)
        return mean, covariance

    def sensitivity(
        self, rows: IntArray, time: FloatArray, coef: FloatArray, method: int, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Differentiate forecasts in the parameters, for a hazard with the markers' coefficients `coef`.

        Give the markers' z, summed with the first column of `weights`, and η, summed with each of the others.
        """
        (d, n_terms), design = self.coef.shape, self._design(rows, time)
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

    def _queries(self, rows: IntArray, time: FloatArray, before: bool) -> Queries:
        first = self.table.offsets[self.table.subject[rows]]
        return Queries(first, rows + (not before), self.process.standard_time(time))

    def _design(self, rows: IntArray, time: FloatArray) -> FloatArray:
        design = self.process.design
        matrix = design.evaluate(self.values_after, rows, time, table=self.table)
        if any(variable.kind == "lag" for variable in design.formula.variables.values()):
            at_visit = time == self.table.time[rows]
            matrix[at_visit] = design.evaluate(self.values, rows[at_visit], table=self.table)
        return self.process.design_scaling.apply(matrix)
