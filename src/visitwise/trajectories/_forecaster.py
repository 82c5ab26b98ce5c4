"""What every fitted process offers, and its forecasts for the subjects of a table."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, triangle_index
from visitwise._numerics.markers.links import Link
from visitwise._numerics.scaling import Scaling
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula
from visitwise._tables.visits import VisitTable


@dataclass(frozen=True)
class Trajectories(ABC):
    """All that a forecast needs, and part of saved models. Forecasts are of each marker's normal score.

    `marker_scaling` turns a score into the unit that a hazard's coefficient is for.
    """

    markers: list[Hashable]
    design: Design
    design_scaling: Scaling
    marker_scaling: Scaling
    time_origin: float
    time_scale: float
    params: FloatArray

    @property
    @abstractmethod
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for."""

    @property
    @abstractmethod
    def marker_links(self) -> list[Link]:
        """How each marker's values and scores are linked."""

    @property
    @abstractmethod
    def noise(self) -> FloatArray:
        """The covariance of a visit's measurement errors, on the normal scale."""

    @property
    def outlier_shares(self) -> FloatArray:
        """The share of each marker's measurements that are outliers."""
        return np.zeros(len(self.markers))

    @property
    def is_constant(self) -> bool:
        """Whether forecasts stay as they are between visits."""
        return False

    @property
    def knows_the_past(self) -> bool:
        """Whether a forecast for an earlier time is right too, as when each subject has one straight line."""
        return False

    @property
    @abstractmethod
    def smooth_span(self) -> float:
        """How far back in time a forecast's formula can be continued and stay close to a polynomial."""

    @abstractmethod
    def forecaster(self, table: VisitTable) -> "Forecaster":
        """Prepare forecasts from a table's rows."""

    @abstractmethod
    def log_likelihood(self, table: VisitTable, weights: FloatArray) -> float:
        """Give the weighted log-likelihood of a table's measurements, in the markers' own units."""

    def standard_time(self, time: FloatArray) -> FloatArray:
        """Put times on the filter's scale."""
        return (time - self.time_origin) / self.time_scale


class FirstStage(NamedTuple):
    """A fitted process, each subject's influence on its parameters, its log-likelihood and the solver's iterations."""

    process: Trajectories
    influence: FloatArray
    log_likelihood: float
    n_iter: int


class Forecaster(ABC):
    """Forecasts of normal scores from a table's rows, free of noise.

    Each forecast names a row, in increasing order, and a time. It uses the subject's rows up to that
    one, and holds that row's covariates. With `before`, the named row's own markers are not used.
    """

    def __init__(self, process: Trajectories, table: VisitTable) -> None:
        self.process, self.table = process, table
        self.values = process.design.formula.values(table)
        self.values_after = process.design.formula.values(table, after=True)

    @abstractmethod
    def at(self, params: FloatArray) -> Self:
        """Give the forecaster of the same table at other parameters."""

    @abstractmethod
    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give means, and with `variance` the lower triangles of the covariances."""

    def marginals(
        self, rows: IntArray, time: FloatArray, *, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        """Give each marker's mean and variance."""
        mean, covariance = self.forecast(rows, time, variance=True, before=before)
        return mean, np.maximum(covariance[:, np.diag(triangle_index(mean.shape[1]))], 0)

    def _design(self, rows: IntArray, time: FloatArray) -> FloatArray:
        design = self.process.design
        matrix = design.evaluate(self.values_after, rows, time, table=self.table)
        if any(variable.kind == "lag" for variable in design.formula.variables.values()):
            at_visit = time == self.table.time[rows]
            matrix[at_visit] = design.evaluate(self.values, rows[at_visit], table=self.table)
        return self.process.design_scaling.apply(matrix)


class _NoMarkers(Trajectories):
    """Stands in for the trajectories of a predictor of covariates alone. It is never saved."""

    columns: ClassVar[list[Column]] = []
    marker_links: ClassVar[list[Link]] = []
    noise = np.zeros((0, 0))
    is_constant = True
    smooth_span = np.inf

    def forecaster(self, table: VisitTable) -> Forecaster:
        return _NoForecasts(self, table)

    def log_likelihood(self, table: VisitTable, weights: FloatArray) -> float:
        return 0.0


class _NoForecasts(Forecaster):
    def at(self, params: FloatArray) -> Self:
        return self

    def forecast(
        self, rows: IntArray, time: FloatArray, *, variance: bool = False, before: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        return np.zeros((len(rows), 0)), np.zeros((len(rows), 0))


_NO_TERMS = Design(Formula("1", {}, "covariates", None), [], [], {}, None, [])
_NO_SCALING = Scaling(np.zeros(0), np.zeros(0), None)
NO_MARKERS = _NoMarkers([], _NO_TERMS, _NO_SCALING, _NO_SCALING, 0.0, 1.0, np.zeros(0))
