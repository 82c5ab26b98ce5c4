"""A fitted `MultiScale` process, and its forecasts."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, lower_triangle
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.markers.links import Link
from visitwise._numerics.markers.multiscale.filter import (
    BlockModel,
    Forecasts,
    Measurements,
    blank_state,
    blank_tape,
    forecast_pass,
)
from visitwise._numerics.markers.multiscale.measurements import Visits, log_likelihoods, measurements
from visitwise._numerics.markers.multiscale.model import MarkerShape, block_model, n_correlations
from visitwise._tables.columns import Column
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import Forecaster, Trajectories
from visitwise.trajectories._specification import marker_columns


@dataclass(frozen=True)
class FittedMultiScale(Trajectories):
    """`params` are each marker's own, then each block's correlations, and then two for each marker's link.

    Those two are its error of location and of log scale. They are 0, and are there for their standard errors.
    """

    levels: dict[Hashable, tuple[Any, ...]]
    links: list[Link]
    shapes: list[MarkerShape]
    blocks: list[list[int]]

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for."""
        return marker_columns(self.markers, self.levels) + self.design.columns

    @property
    def marker_links(self) -> list[Link]:
        """How each marker's values and scores are linked."""
        return self.links

    @property
    def noise(self) -> FloatArray:
        """The covariance of a visit's measurement errors."""
        noise = np.zeros((len(self.markers),) * 2)
        for block, model in zip(self.blocks, self.models(), strict=True):
            noise[np.ix_(block, block)] = model.stationary[-1]
        return noise

    @property
    def outlier_shares(self) -> FloatArray:
        """The share of each marker's measurements that are outliers."""
        return np.array(
            [
                shape.read(self.params[self.of_marker(k)]).outlier_share[0]
                for k, shape in enumerate(self.shapes)
            ]
        )

    @property
    def smooth_span(self) -> float:
        """How far back in time a forecast's formula can be continued and stay close to a polynomial."""
        return 0.5 * self.time_scale / max(model.rates.max(initial=1e-12) for model in self.models())

    def of_marker(self, k: int) -> IntArray:
        """Locate a marker's own parameters."""
        size = self.shapes[0].n_params
        return np.arange(k * size, (k + 1) * size)

    def of_correlations(self, block: int) -> IntArray:
        """Locate a block's correlations."""
        sizes = [n_correlations(len(own), self.shapes[0].n_scales) for own in self.blocks]
        return len(self.shapes) * self.shapes[0].n_params + sum(sizes[:block]) + np.arange(sizes[block])

    def of_link(self, k: int) -> IntArray:
        """Locate the two parameters of a marker's link."""
        return len(self.params) - 2 * len(self.markers) + 2 * k + np.arange(2)

    def models(self) -> list[BlockModel]:
        """Spell out each block's parameters for the filter."""
        return [
            block_model(
                [self.shapes[k] for k in block],
                self.params[np.concatenate([*map(self.of_marker, block)])],
                self.params[self.of_correlations(j)],
            )
            for j, block in enumerate(self.blocks)
        ]

    def visits(self, table: VisitTable) -> tuple[Visits, IntArray]:
        """Standardise a table's times and mean terms, and find each subject's first row with a marker, or their end."""
        measured = np.zeros(table.n_rows, dtype=bool)
        for name in self.markers:
            measured |= ~np.isnan(table.columns[name])
        first = np.minimum.reduceat(
            np.where(measured, np.arange(table.n_rows), table.n_rows), table.first_rows
        )
        time, design = self.standard_time(table.time), self.design_scaling.apply(self.design.matrix(table))
        return Visits(table.offsets, time[np.minimum(first, table.last_rows)], time, design), first

    def measurements(self, table: VisitTable, visits: Visits, markers: list[int]) -> Measurements:
        """List the measurements of some markers."""
        return measurements(
            visits, [table.columns[self.markers[k]] for k in markers], [self.links[k] for k in markers]
        )

    def forecaster(self, table: VisitTable) -> "MultiScaleForecaster":
        """Prepare forecasts from a table's rows."""
        return MultiScaleForecaster(self, table)

    def log_likelihood(self, table: VisitTable, weights: FloatArray) -> float:
        """Give the weighted log-likelihood of a table's measurements, in the markers' own units."""
        visits, _ = self.visits(table)

        def of_block(own: tuple[list[int], BlockModel]) -> float:
            return float(weights @ log_likelihoods(own[1], self.measurements(table, visits, own[0]))[0])

        total = sum(map_threads(of_block, list(zip(self.blocks, self.models(), strict=True))))
        for name, link in zip(self.markers, self.links, strict=True):
            rows = np.flatnonzero(~np.isnan(table.columns[name]))
            total += float(weights[table.subject[rows]] @ link.log_slopes(table.columns[name][rows]))
        return float(total)


class MultiScaleForecaster(Forecaster):
    """Forecasts by the filter of each block."""

    process: FittedMultiScale

    def __init__(self, process: FittedMultiScale, table: VisitTable) -> None:
        super().__init__(process, table)
        visits, self.first_measured = process.visits(table)
        self.data = [process.measurements(table, visits, block) for block in process.blocks]
        self.models = process.models()

    def at(self, params: FloatArray) -> Self:
        """Give the forecaster of the same table at other parameters."""
        other = copy.copy(self)
        other.process = replace(self.process, params=params)
        other.models = other.process.models()
        return other

    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give means, and with `variance` the lower triangles of the covariances."""
        out = self._run(rows, time, before, covariance=variance)
        location, log_scale = self.process.params[self.process.of_link(0)[0] :].reshape(-1, 2).T
        if not (location.any() or log_scale.any()):
            return out.mean, out.covariance
        i, j = lower_triangle(len(location) * variance)
        return (out.mean - location) * np.exp(-log_scale), out.covariance * np.exp(
            -log_scale[i] - log_scale[j]
        )

    def marginals(
        self, rows: IntArray, time: FloatArray, *, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give each marker's mean and variance."""
        out = self._run(rows, time, before, variance=True)
        return out.mean, np.maximum(out.variance, 0)

    def components(self, rows: IntArray, time: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the `marginals`, and the means of the level and the other components, (n, components, markers)."""
        out = self._run(rows, time, False, variance=True, components=True)
        return out.mean, np.maximum(out.variance, 0), out.components

    def _run(
        self,
        rows: IntArray,
        time: FloatArray,
        before: bool,
        *,
        variance: bool = False,
        covariance: bool = False,
        components: bool = False,
    ) -> Forecasts:
        n = len(rows)
        d = len(self.process.markers)
        subject = self.table.subject[rows]
        stop = rows + (not before)
        coef = np.empty((d, self.process.shapes[0].n_terms))
        for block, model in zip(self.process.blocks, self.models, strict=True):
            coef[block] = model.coef
        out = Forecasts(
            subject,
            stop,
            self.process.standard_time(time),
            self.first_measured[subject] < stop,
            np.zeros(0, dtype=np.int64),
            self._design(rows, time) @ coef.T,
            np.empty((n, self.process.shapes[0].n_scales + 1, components * d)),
            np.empty((n, variance * d)),
            np.zeros((n, covariance * d * (d + 1) // 2)),
        )
        for block, model, data in zip(self.process.blocks, self.models, self.data, strict=True):
            state = blank_state(model, unrolled=len(block) == 1)
            forecast_pass(model, data, state, blank_tape(model, 0), out._replace(columns=np.array(block)))
        return out
