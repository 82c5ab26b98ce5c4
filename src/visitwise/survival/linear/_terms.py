"""The terms of a hazard at any time: the markers' forecasts, and then the covariates."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.forecast_exposure import Terms
from visitwise._numerics.scaling import Scaling
from visitwise.tables.design import Design
from visitwise.trajectories._forecaster import Forecaster


class HazardTerms:
    """The `Source` of intervals that each hold a `row`'s values, on a clock that starts at `origin`."""

    def __init__(
        self,
        forecaster: Forecaster,
        covariates: Design,
        scaling: Scaling,
        power: int,
        row: IntArray,
        origin: FloatArray,
    ) -> None:
        self.forecaster, self.covariates, self.scaling = forecaster, covariates, scaling
        self.power, self.row, self.origin = power, row, origin
        self.n_markers = len(forecaster.process.markers)
        self.n_terms = self.n_markers + len(covariates.names)
        self.values = covariates.formula.values(forecaster.table, after=True)

    def terms(self, intervals: IntArray, time: FloatArray) -> Terms:
        """Give the standardised terms."""
        rows, time = self.row[intervals], self.origin[intervals] + time
        mean, covariance = self.forecaster.forecast(rows, time, variance=self.power > 0)
        covariates = self.covariates.evaluate(self.values, rows, time, table=self.forecaster.table)
        return Terms(np.hstack([mean, self.scaling.apply(covariates)]), covariance)

    def sensitivity(
        self, intervals: IntArray, time: FloatArray, coef: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Differentiate the terms in the process's parameters."""
        rows, time = self.row[intervals], self.origin[intervals] + time
        return self.forecaster.sensitivity(rows, time, coef[: self.n_markers], self.power, weights)
