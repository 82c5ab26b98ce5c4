"""The terms of a hazard at any time: the markers' forecasts, and then the covariates."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.forecast_moments import ForecastMoments, Method
from visitwise._numerics.scaling import Scaling
from visitwise.tables.design import Design
from visitwise.tables.visits import VisitTable
from visitwise.trajectories._forecaster import Forecaster


class HazardTerms:
    """The `HazardTermProvider` of intervals that each hold a `row`'s values, on a clock that starts at `origin`."""

    def __init__(
        self,
        forecaster: Forecaster,
        covariates: Design,
        scaling: Scaling,
        method: Method,
        row: IntArray,
        origin: FloatArray,
    ) -> None:
        self.forecaster, self.covariates, self.scaling = forecaster, covariates, scaling
        self.method, self.row, self.origin = method, row, origin
        self.n_uncertain = len(forecaster.process.markers)
        self.n_terms = self.n_uncertain + len(covariates.names)
        self.values = covariates.formula.values(forecaster.table, after=True)

    @property
    def is_constant(self) -> bool:
        """Whether the terms stay as they are over each interval."""
        return self.forecaster.process.is_constant and not self.covariates.uses_time.any()

    def terms(self, intervals: IntArray, time: FloatArray) -> ForecastMoments:
        """Give the standardised terms."""
        rows, time = self.row[intervals], self.origin[intervals] + time
        mean, covariance = self.forecaster.forecast(rows, time, variance=self.method != Method.LANDMARK)
        covariates = self.covariates.evaluate(self.values, rows, time, table=self.forecaster.table)
        return ForecastMoments(np.hstack([mean, self.scaling.apply(covariates)]), covariance)

    def sensitivity(
        self, intervals: IntArray, time: FloatArray, coef: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Differentiate the terms in the process's parameters, as `Forecaster.sensitivity` does."""
        rows, time = self.row[intervals], self.origin[intervals] + time
        return self.forecaster.sensitivity(rows, time, coef[: self.n_uncertain], self.method, weights)


def covariate_scaling(covariates: Design, table: VisitTable) -> Scaling:
    """Measure the covariates over the visits."""
    held = covariates.formula.values(table, after=True)
    return Scaling.of(covariates.evaluate(held, np.arange(table.n_rows), table=table), baseline=True)
