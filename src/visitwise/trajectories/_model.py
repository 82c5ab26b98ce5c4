"""The estimator that fits, fills in and forecasts markers."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import InputColumns
from visitwise._base.results import InferenceMixin
from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges, symmetric
from visitwise._numerics.markers.quantiles import normal_residuals, score_quantile
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise._tables.formula import Terms
from visitwise._tables.rows import with_columns
from visitwise._tables.subject_weights import read_subject_weights
from visitwise._tables.units import read_time, read_times
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import FirstStage, Trajectories
from visitwise.trajectories._processes import MultiScale, Process, ProcessEstimator
from visitwise.trajectories._specification import MarkerSettings, Specification
from visitwise.trajectories.gaussian._fit import fit_gaussian
from visitwise.trajectories.gaussian._report import report
from visitwise.trajectories.multiscale._fit import fit_multiscale
from visitwise.trajectories.multiscale._report import report_multiscale


class TrajectoryModel(OneToOneFeatureMixin, TransformerMixin, InferenceMixin, ProcessEstimator):
    """Model correlated markers that are measured at irregular times, with gaps.

    A subject's markers are a mean, plus a Gaussian process, plus measurement noise; with `MultiScale`, their normal
    scores are. The fit maximises the Kalman filter's likelihood, so visits and gaps may depend on what was measured
    before.

    Parameters
    ----------
    markers : list of str, optional
        The columns to model; they may have gaps. By default, all that have no other role.
    covariates : str or list of str, optional
        Terms that join time in each marker's mean, unless the process has its own `mean`.
    process : MultiScale, Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move around their mean. By default, ``Brownian()``.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    markers_ : list
        The markers, in the order of every result's columns.
    links_ : dict
        Each marker's link: "identity", "rank" or "ordinal".
    terms_, coef_, covariance_ : list of str, ndarray, ndarray
        The rows of `summary`, their estimates and their sandwich covariance.
    log_likelihood_ : float
        The log-likelihood at the estimates, in the markers' own units.
    n_iter_, n_subjects_ : int
        The solver's iterations, and the number of training subjects.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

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

    markers_: list[Hashable]
    _process: Trajectories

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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the process to all rows of `X`.

        Parameters
        ----------
        X : DataFrame or array-like
            One row for each visit, in any order.
        y : ignored
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's weight, repeated on their rows.
        """
        frame = self._begin_fit(X)
        settings = MarkerSettings(self.markers, self.covariates, self.process, self.id_col, self.time_col)
        specification = Specification.read(settings, frame)
        if not specification.markers:
            raise ValueError("There are no markers. Name at least one column of X in markers.")
        table = self._read_visits(frame, specification.columns)
        weights = read_subject_weights(sample_weight, table)
        self._fit_table(frame, table.of_subjects(weights > 0), specification, weights[weights > 0])
        return self

    def _fit_table(
        self,
        frame: pd.DataFrame,
        table: VisitTable,
        spec: Specification,
        weights: FloatArray,
        memory: Any = None,
        *,
        inference: bool = True,
    ) -> FloatArray:
        """Fit a frame that has been read as a table, and return each subject's influence on the parameters."""
        if isinstance(spec.process, MultiScale):
            fit = fit_multiscale(frame, table, spec, weights, memory, inference=inference)
        else:
            fit = fit_gaussian(table, spec, weights, memory)
        self._keep(frame, table, fit)
        return fit.influence

    def _keep(self, frame: pd.DataFrame, table: VisitTable, fit: FirstStage) -> None:
        describe: Any = report_multiscale if isinstance(self.process, MultiScale) else report
        terms, coef, covariance = describe(fit.process, sandwich(fit.influence))
        self._finish_fit(
            table,
            _process=fit.process,
            markers_=fit.process.markers,
            terms_=terms,
            coef_=coef,
            covariance_=covariance,
            log_likelihood_=fit.log_likelihood,
            n_iter_=fit.n_iter,
            **InputColumns.of(frame).attributes,
        )

    @property
    def links_(self) -> dict[Hashable, str]:
        """Each marker's link."""
        return {name: link.name for name, link in zip(self.markers_, self._process.marker_links, strict=True)}

    def predict(self, X: Any) -> FloatArray:
        """Forecast each row's markers from its covariates and the subject's strictly earlier rows.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_markers)
        """
        table = self._read(X)
        return self._expected(table, before=True)[table.user_rows]

    def residuals(self, X: Any) -> pd.DataFrame:
        """Standardise each measurement by its forecast from the subject's earlier rows.

        Under the model they are standard normal, and those of different visits are independent. A binary, ordered or
        censored value gets the middle of the normal quantiles that it covers, so those vary less.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.

        Returns
        -------
        DataFrame
            One row for each of `X` and one column for each marker. It is NaN where the marker is
            missing, and where the forecast has no variance, as with `CarryForward`.
        """
        frame = self._read_frame(X)
        table = self._read(frame)
        process, values = self._process, table.numbers(self.markers_)
        mean, deviation = self._new_scores(table, np.arange(table.n_rows), table.time, before=True)
        for k, (link, share) in enumerate(zip(process.marker_links, process.outlier_shares, strict=True)):
            values[~(deviation[:, k] > 0), k] = np.nan
            rows = np.flatnonzero(~np.isnan(values[:, k]))
            values[rows, k] = normal_residuals(
                link.scores(values[rows, k]), mean[rows, k], deviation[rows, k], share
            )
        return pd.DataFrame(values[table.user_rows], index=frame.index, columns=self.markers_)

    def transform(self, X: Any) -> Any:
        """Fill each missing marker with its mean given the subject's rows up to and including that one.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.

        Returns
        -------
        DataFrame or ndarray
            A copy of `X`, of the same kind. A numeric marker that had gaps is float64, and a marker of labels
            becomes their positions; nothing else changes.
        """
        frame = self._read_frame(X)
        table = self._read(frame)
        means = self._expected(table, before=False)
        filled = {}
        for column, mean in zip(self._process.columns, means.T, strict=False):
            name, levels = column.name, column.levels
            missing = frame[name].isna().to_numpy()
            if missing.any() or levels:
                # Another row of the same visit may hold the measurement itself.
                best = np.where(np.isnan(table.columns[name]), mean, table.columns[name])[table.user_rows]
                if levels:
                    filled[name] = best
                elif frame[name].dtype.kind == "m":
                    filled[name] = frame[name].where(~missing, pd.to_timedelta(best, unit="D")).to_numpy()
                else:
                    filled[name] = np.where(missing, best, frame[name].to_numpy(dtype=float, na_value=np.nan))
        return with_columns(X, frame, filled)

    def forecast(
        self, X: Any, times: Any, *, landmark: float | None = None, noise: bool = False
    ) -> tuple[pd.DataFrame, FloatArray]:
        """Give the means and covariances of each subject's markers at some times, from the rows at or before each time.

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
            Under a link that is not the identity, all but a new measurement's variance is a linear approximation.
        """
        check_is_fitted(self)
        table, rows, time, index = self._at_times(X, times, landmark, 2 * (len(self.markers_) + 1) ** 2)
        process = self._process
        mean, triangles = process.forecaster(table).forecast(rows, time, variance=True)
        covariance, diagonal = symmetric(triangles), np.arange(len(self.markers_))
        deviation = np.sqrt(np.maximum(covariance[:, diagonal, diagonal], 0) + np.diag(process.noise))
        moments = [link.moments(mean[:, k], deviation[:, k]) for k, link in enumerate(process.marker_links)]
        mean, variance, slope = (np.column_stack(part) for part in zip(*moments, strict=True))
        covariance += noise * process.noise
        covariance *= slope[:, :, None] * slope[:, None, :]
        if noise:
            covariance[:, diagonal, diagonal] = variance
        return pd.DataFrame(mean, index=index, columns=self.markers_), covariance

    def forecast_quantiles(
        self, X: Any, times: Any, *, quantiles: Any = (0.1, 0.5, 0.9), landmark: float | None = None
    ) -> pd.DataFrame:
        """Give the quantiles of a new measurement of each marker at some times, from the rows at or before each time.

        Parameters
        ----------
        X, times, landmark
            As in `forecast`.
        quantiles : float or array-like, default=(0.1, 0.5, 0.9)
            The probabilities, between 0 and 1. The default gives the median and an 80% band.

        Returns
        -------
        DataFrame
            Indexed by id, time and quantile, with one column for each marker, in its own units.
        """
        levels = np.ravel(quantiles)
        if levels.dtype.kind not in "fi" or len(levels) == 0 or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie between 0 and 1, as in (0.1, 0.5, 0.9); got {quantiles!r}.")
        check_is_fitted(self)
        process, d = self._process, len(self.markers_)
        table, rows, time, index = self._at_times(X, times, landmark, (len(levels) + 4) * (d + 1))
        mean, deviation = self._new_scores(table, rows, time, before=False)
        values = np.empty((len(rows), len(levels), d))
        for k, (link, share) in enumerate(zip(process.marker_links, process.outlier_shares, strict=True)):
            for j, level in enumerate(levels):
                values[:, j, k] = link.inverse(score_quantile(mean[:, k], deviation[:, k], share, level))
        keys = [index.get_level_values(j).repeat(len(levels)) for j in range(2)]
        index = pd.MultiIndex.from_arrays(
            [*keys, np.tile(levels, len(rows))], names=[*index.names, "quantile"]
        )
        return pd.DataFrame(values.reshape(-1, d), index=index, columns=self.markers_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the log-likelihood of all measurements in `X`, on the markers' own scale; `y` is ignored.

        It compares processes, means and links for the same markers, `limits` and `condition_on_first`. An ordinal
        link gives probabilities and the others densities, which compare only where the values are whole numbers.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : object, optional
            Ignored.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        table = self._read(X)
        self._warn_if_split(table)
        return self._process.log_likelihood(table, read_subject_weights(sample_weight, table))

    def _read(self, X: Any) -> VisitTable:
        return self._read_visits(self._read_frame(X), self._process.columns)

    def _at_times(
        self, X: Any, times: Any, landmark: Any, width: int
    ) -> tuple[VisitTable, IntArray, FloatArray, Any]:
        """Give the table, the row and the time of each forecast, and their index. Each will take `width` numbers."""
        table = self._read(X)
        unit = table.unit or self._time_unit
        times = np.unique(read_times(times, "times", unit))
        if landmark is not None:
            table = table.select(table.by(read_time(landmark, "landmark", unit)))
        table = table.aligned(times)
        size = table.n_subjects * len(times) * width
        require_memory(size, "These forecasts", "Ask for fewer times, or for some subjects at a time.")
        first = np.searchsorted(times, table.time)
        last = np.roll(first, -1)
        last[table.last_rows] = len(times)
        rows, chosen = expand_ranges(first, last - first)
        keys = [table.ids[table.subject[rows]], times[chosen]]
        return table, rows, times[chosen], pd.MultiIndex.from_arrays(keys, names=[self.id_col, self.time_col])

    def _new_scores(
        self, table: VisitTable, rows: IntArray, time: FloatArray, *, before: bool
    ) -> tuple[FloatArray, FloatArray]:
        """Give the mean and the standard deviation of a new measurement's normal scores."""
        mean, variance = self._process.forecaster(table).marginals(rows, time, before=before)
        return mean, np.sqrt(variance + np.diag(self._process.noise))

    def _expected(self, table: VisitTable, *, before: bool) -> FloatArray:
        """Give the markers' means at each row, in their own units."""
        links, rows = self._process.marker_links, np.arange(table.n_rows)
        if all(link.is_linear for link in links):
            mean = self._process.forecaster(table).forecast(rows, table.time, before=before)[0]
            return np.column_stack([link.inverse(own) for link, own in zip(links, mean.T, strict=True)])
        mean, deviation = self._new_scores(table, rows, table.time, before=before)
        return np.column_stack(
            [link.moments(mean[:, k], deviation[:, k]).mean for k, link in enumerate(links)]
        )
