"""Prediction for the regressors that leave the time trend unspecified."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.families import Family
from visitwise._numerics.visits.semiparametric import natural_spline
from visitwise._tables.design import Design
from visitwise._tables.followup import FollowUp
from visitwise._tables.units import read_times
from visitwise._tables.visits import VisitTable
from visitwise.regression.visits._followup_estimator import FollowUpEstimator


class SmoothedTrendEstimator(FollowUpEstimator):
    """g(mean) = β'(X − `_center`) + the natural spline through `_heights` at `_knots`. `coef_` starts with β."""

    coef_: FloatArray
    _design: Design
    _family: Family
    _center: FloatArray
    _knots: FloatArray
    _heights: FloatArray

    def predict(self, X: Any) -> FloatArray:
        """Give the population's mean outcome at each row's time and covariates, with the smoothed trend.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        """
        table = self._read_visits(self._read_frame(X), self._design.columns)
        return self._mean(table, np.arange(table.n_rows))[table.user_rows]

    def trend(self, times: Any) -> pd.Series:
        """Give the smoothed α(t) at some times, on the link's scale. It is flat outside the visits' range.

        Parameters
        ----------
        times : array-like
            The times at which to evaluate the trend.
        """
        check_is_fitted(self)
        at = read_times(times, "times", self._time_unit)
        values = natural_spline(self._knots, self._heights, at) - self._center @ self._slopes
        return pd.Series(values, index=pd.Index(at, name=self.time_col), name="trend")

    @property
    def _slopes(self) -> FloatArray:
        return self.coef_[: len(self._center)]

    def _basis(self, followup: FollowUp) -> FloatArray:
        return natural_spline(self._knots, np.eye(len(self._knots)), followup.table.time[followup.visits])

    def _mean(self, table: VisitTable, rows: IntArray) -> FloatArray:
        linear = (self._design.matrix(table, rows) - self._center) @ self._slopes
        return self._family.link.mean(linear + natural_spline(self._knots, self._heights, table.time[rows]))
