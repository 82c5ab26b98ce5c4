"""The estimator that fits, fills in and forecasts markers."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges, symmetric
from visitwise._numerics.markers.process_fit import log_likelihood
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise.tables.columns import read_time, read_times
from visitwise.tables.formula import Terms
from visitwise.tables.rows import with_columns
from visitwise.tables.visits import VisitTable
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._process_fit import Specification, fit_trajectories
from visitwise.trajectories._processes import Process, ProcessEstimator
from visitwise.trajectories._report import parameter_names, report


class TrajectoryModel(OneToOneFeatureMixin, TransformerMixin, InferenceMixin, ProcessEstimator):
    """Model correlated markers that are measured at irregular times, with gaps.

    A subject's markers are a mean, plus a Gaussian process, plus measurement noise. The fit maximises
    the Kalman filter's likelihood, so visits and gaps may depend on what was measured before.

    Parameters
    ----------
    markers : list of str, optional
        The columns to model; they may have gaps. By default, all that have no other role.
    covariates : str or list of str, optional
        Terms that join time in each marker's mean, unless the process has its own `mean`.
    process : Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move around their mean. By default, ``Brownian()``.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    markers_ : list
        The markers, in the order of every result's columns.
    terms_, coef_, covariance_ : list of str, ndarray, ndarray
        The rows of `summary`, their estimates and their sandwich covariance.
    log_likelihood_ : float
        The Gaussian log-likelihood at its maximum, in the markers' own units.
    n_iter_, n_subjects_ : int
        The solver's iterations, and the number of training subjects.

    Examples
    --------
    >>> from visitwise import LinearMixed, TrajectoryModel
    >>> from visitwise.datasets import load_pbc
    >>> X, _ = load_pbc(return_X_y=True)
    >>> model = TrajectoryModel(["log_bili"], covariates="age", process=LinearMixed()).fit(X)
    >>> model.summary().loc["log_bili: time", ["coef", "se"]].round(2).tolist()
    [0.18, 0.01]
    >>> mean, covariance = model.forecast(X[X["id"] == 2], times=[10, 12])
    >>> mean.shape, covariance.shape
    ((2, 1), (2, 1, 1))
    """

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        covariates: Terms = None,
        process: Process | None = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.markers = markers
        self.covariates = covariates
        self.process = process
        self.id_col = id_col
        self.time_col = time_col

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the process to all rows of `X`; `y` is ignored."""
        frame = self._read_frame(X, fitting=True)
        specification = Specification.read(self, frame)
        self._fit_table(frame, self._read_visits(frame, specification.columns), specification)
        return self

    def _fit_table(
        self, frame: pd.DataFrame, table: VisitTable, spec: Specification, memory: Any = None
    ) -> FloatArray:
        """Fit a frame that has been read as a table, and return each subject's influence on the parameters."""
        self._record_columns(frame)
        fitted, fit = fit_trajectories(table, spec, memory)
        mend = "Try a simpler process or fewer markers."
        warn_unconverged(fit.solution, parameter_names(fitted), "trajectory model", mend)

        self._process, self.markers_ = fitted, spec.markers
        self.terms_, self.coef_, self.covariance_ = report(fitted, sandwich(fit.influence))
        self.log_likelihood_, self.n_iter_ = fit.log_likelihood, fit.solution.n_iter
        self._finish_fit(table)
        return fit.influence

    def predict(self, X: Any) -> FloatArray:
        """Forecast each row's markers from its covariates and the subject's strictly earlier rows.

        Returns
        -------
        ndarray of shape (n_rows, n_markers)
        """
        table = self._read(X)
        return self._forecast(table, np.arange(table.n_rows), table.time, before=True)[0][table.user_rows]

    def residuals(self, X: Any) -> pd.DataFrame:
        """Standardise each measurement by its forecast from the subject's earlier rows.

        Under the model they are standard normal, and those of different visits are independent.

        Returns
        -------
        DataFrame
            One row for each of `X` and one column for each marker. It is NaN where the marker is
            missing, and where the forecast has no variance, as with `CarryForward`.
        """
        frame = self._read_frame(X)
        table = self._read(frame)
        rows = np.arange(table.n_rows)
        mean, covariance = self._forecast(table, rows, table.time, variance=True, noise=True, before=True)
        spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))
        values = (table.numbers(self.markers_) - mean) / np.where(spread > 0, spread, np.nan)
        return pd.DataFrame(values[table.user_rows], index=frame.index, columns=self.markers_)

    def transform(self, X: Any) -> Any:
        """Fill each missing marker with its mean given the subject's rows up to and including that one.

        Returns
        -------
        DataFrame or ndarray
            A copy of `X`, of the same kind. A numeric marker that had gaps is float64; nothing else changes.
        """
        frame = self._read_frame(X)
        table = self._read(frame)
        means = self._forecast(table, np.arange(table.n_rows), table.time)[0]
        filled = {}
        for name, mean in zip(self.markers_, means.T, strict=True):
            missing = frame[name].isna().to_numpy()
            if missing.any():
                # Another row of the same visit may hold the measurement itself.
                best = np.where(np.isnan(table.columns[name]), mean, table.columns[name])[table.user_rows]
                if frame[name].dtype.kind == "m":
                    filled[name] = frame[name].where(~missing, pd.to_timedelta(best, unit="D")).to_numpy()
                else:
                    filled[name] = np.where(missing, best, frame[name].to_numpy(dtype=float, na_value=np.nan))
        return with_columns(X, frame, filled)

    def forecast(
        self, X: Any, times: Any, *, landmark: float | None = None, noise: bool = False
    ) -> tuple[pd.DataFrame, FloatArray]:
        """Give the law of each subject's markers at some times, from the rows at or before each time.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table. Covariates keep the values of the last row that is used.
        times : float or array-like
            When to forecast, on the scale of the time column. Times before a subject's first row are skipped.
        landmark : float, optional
            Use no row after this time.
        noise : bool, default=False
            Describe a new measurement, with its error, instead of the marker itself.

        Returns
        -------
        mean : DataFrame
            Indexed by id and time, with one column for each marker.
        covariance : ndarray of shape (len(mean), n_markers, n_markers)
        """
        table, times = self._read(X), np.unique(read_times(times, "times"))
        if landmark is not None:
            table = table.select(table.by(read_time(landmark, "landmark")))
        table = table.aligned(times)
        size = table.n_subjects * len(times) * (len(self.markers_) + 1) ** 2
        require_memory(2 * size, "These forecasts", "Ask for fewer times, or for some subjects at a time.")
        first = np.searchsorted(times, table.time)
        last = np.roll(first, -1)
        last[table.last_rows] = len(times)
        rows, chosen = expand_ranges(first, last - first)
        mean, covariance = self._forecast(table, rows, times[chosen], variance=True, noise=noise)
        keys = [table.ids[table.subject[rows]], times[chosen]]
        index = pd.MultiIndex.from_arrays(keys, names=[self.id_col, self.time_col])
        return pd.DataFrame(mean, index=index, columns=self.markers_), covariance

    def score(self, X: Any, y: Any = None) -> float:
        """Give the log-likelihood of all measurements in `X`; `y` is ignored.

        It compares processes and means for the same markers, and the same `condition_on_first`.
        """
        table = self._read(X)
        self._warn_if_split(table)
        process, data = self._process, self._process.histories(table)
        return log_likelihood(process.space, process.params, data)[0] + process.log_jacobian(data)

    def _read(self, X: Any) -> VisitTable:
        return self._read_visits(self._read_frame(X), self._process.columns)

    def _forecast(
        self, table: VisitTable, rows: IntArray, time: FloatArray, *, noise: bool = False, **options: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Forecast in the markers' own units."""
        forecaster, scaling = Forecaster(self._process, table), self._process.marker_scaling
        mean, covariance = forecaster.forecast(rows, time, **options)
        if options.get("variance"):
            covariance = symmetric(covariance) + noise * np.diag(forecaster.model.noise)
            covariance *= np.outer(scaling.scale, scaling.scale)
        return mean * scaling.scale + scaling.center, covariance
