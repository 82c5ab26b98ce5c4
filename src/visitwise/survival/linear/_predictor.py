"""Dynamic survival prediction from a proportional hazard on the markers' forecasts."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.results import InferenceMixin, normal_quantile
from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise.survival._dynamic_predictor import DynamicPredictor, PredictionQuery
from visitwise.survival._risk_intervals import next_visit
from visitwise.survival._training import Training
from visitwise.survival.linear._cox_fit import fit_hazards
from visitwise.survival.linear._intervals import nudged_models
from visitwise.survival.linear._terms import HazardTerms, covariate_scaling
from visitwise.tables import messages
from visitwise.tables.formula import Terms, column_label
from visitwise.tables.messages import check_option
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._processes import Process

_METHODS = {
    "landmark": Method.LANDMARK,
    "expected-hazard": Method.EXPECTED_HAZARD,
    "partial-likelihood": Method.PARTIAL_LIKELIHOOD,
}


class LandmarkSurvivalPredictor(InferenceMixin, DynamicPredictor):
    """Predict the risk of an event from any moment on, from marker trajectories and covariates.

    A `TrajectoryModel` forecasts each subject's markers from their visits so far, and the hazard is
    proportional in those forecasts. A subject is at risk from the first visit on.

    Parameters
    ----------
    markers : list of str, optional
        The columns whose trajectories are modelled; they may have gaps. By default, all that have no
        other role.
    covariates : str or list of str, optional
        Further terms of the hazard, and by default of the markers' mean. A row's values hold until
        the next row, and in a prediction from then on.
    process : Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move. By default, ``Brownian()``.
    method : {"landmark", "expected-hazard", "partial-likelihood"}, default="landmark"
        "landmark" stacks the risk sets of `landmarks` and fits the forecasts made there, which is what
        prediction needs. The others estimate the effect of the markers' true current values, allowing
        for the forecasts' variance.
    horizon : float
        How far ahead `predict` looks, in the unit of the time column. It must be given.
    landmarks : array-like, optional
        The times of prediction that the "landmark" method is fitted on and that `score` averages over.
        By default, an even grid over the time in which there are visits and subjects to follow.
    alpha : float, default=0
        Subtracts ``alpha / 2`` times the sum of squared coefficients from the log partial likelihood,
        with markers and covariates scaled to unit variance over the visits.
    cause : int, optional
        The event code that `predict` and `summary` report. It is required when causes compete.
    memory : str or joblib.Memory, optional
        Where to cache the trajectory fit, so that a search over the hazard's settings reuses it.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Attributes
    ----------
    trajectory_ : TrajectoryModel
        The fitted first stage.
    terms_, coef_, covariance_ : list of str, ndarray, ndarray
        The log hazard ratios of `cause`, and their sandwich covariance, which includes the first stage.
    landmarks_ : ndarray
        The landmarks that were used.
    unique_times_ : ndarray
        The times since a row at which curves are given by default.
    n_iter_, n_subjects_ : int
        The iterations of the hazard's solver, and the number of training subjects.

    Examples
    --------
    >>> from visitwise import LandmarkSurvivalPredictor
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = LandmarkSurvivalPredictor(["log_bili", "albumin"], covariates="age", horizon=2).fit(X, y)
    >>> model.summary().index.tolist()
    ['log_bili', 'albumin', 'age']
    >>> len(model.predict_risk(X, y=y, landmark=5))
    202
    """

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        covariates: Terms = None,
        process: Process | None = None,
        method: str = "landmark",
        horizon: float | None = None,
        landmarks: Any = None,
        alpha: float = 0.0,
        cause: int | None = None,
        memory: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.markers = markers
        self.covariates = covariates
        self.process = process
        self.method = method
        self.horizon = horizon
        self.landmarks = landmarks
        self.alpha = alpha
        self.cause = cause
        self.memory = memory
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the trajectories, and then one hazard for each cause.

        Parameters
        ----------
        X : DataFrame or array-like
            One row for each visit, in any order.
        y : structured array or DataFrame
            The subject's event indicator or code, and its time, on each of their rows.
        """
        check_option("method", self.method, _METHODS)
        if not isinstance(self.alpha, int | float | np.number) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be a number of at least 0; got {self.alpha!r}.")
        data = Training.read(self, self._read_frame(X, fitting=True), y, penalised=self.alpha > 0)
        stacked = self.method == "landmark"
        intervals = data.stacked() if stacked else data.along_visits()

        trajectory, process_influence = data.fit_trajectories(self)
        process = trajectory._process
        method = Method.LANDMARK if process.is_constant else _METHODS[self.method]
        scaling = covariate_scaling(data.covariates, data.table)
        terms = HazardTerms(
            Forecaster(process, data.table), data.covariates, scaling, method, intervals.row, intervals.origin
        )
        names = [column_label(name) for name in process.markers] + data.covariates.names

        # Only along the visits can a panel begin before the forecast does.
        max_width = np.inf if stacked else process.smooth_span
        fit = fit_hazards(
            terms,
            names,
            intervals,
            process_influence,
            cause=data.cause,
            alpha=float(self.alpha),
            max_width=max_width,
        )

        own = int(np.searchsorted(intervals.causes, data.cause))
        scale = np.r_[process.marker_scaling.scale, scaling.scale]
        self.trajectory_, self.terms_, self.n_iter_ = trajectory, names, fit.solutions[own].n_iter
        self.coef_ = fit.hazards.coef[own] / scale
        self.covariance_ = sandwich(fit.influences[own][:, : len(scale)] / scale)
        self._stacked, self._power, self._scaling = stacked, int(method), scaling
        self._hazards, self._event_counts = fit.hazards, fit.counts
        self._joint_covariance = sandwich(np.hstack([process_influence, *fit.influences]))
        self._finish_training(data, intervals, terms.forecaster, common_steps=stacked)
        return self

    def predict_interval(
        self, X: Any, *, landmark: float, times: Any = None, y: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give each subject's survival and risk curves from a landmark, with pointwise intervals.

        The intervals allow for the estimated trajectories, coefficients and baseline. They are normal on
        the scale of the log cumulative hazard.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table. Rows after the landmark are not used.
        landmark : float
            When the prediction is made.
        times : array-like, optional
            Times since the landmark. By default `unique_times_`.
        y : array-like, optional
            The outcomes. With them, only subjects who really are at risk at the landmark are kept.
        level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Indexed by id and time since the landmark. ``survival, survival_low, survival_high`` are for no
            event of any cause, and ``risk, risk_low, risk_high`` for `cause`.
        """
        times, z = self._read_curve_times(times), normal_quantile(level)
        query, ids = self._at_landmark(X, landmark, y)
        require_memory(16 * len(ids) * len(times), "These intervals", "Give fewer times, or fewer subjects.")
        self._warn_if_beyond(query, times)

        # The first curve is minus the log of survival, and the second minus the log of one less the risk.
        curves = self._on_hazard_scale(query, times)
        log_variance = np.zeros_like(curves)
        models = nudged_models(
            self._process.params, self._hazards, self._joint_covariance, self._event_counts
        )
        for step, params, hazards in models if len(ids) else ():
            nudged_query = query._replace(forecaster=query.forecaster.at(params))
            nudged = self._with_hazards(hazards)._on_hazard_scale(nudged_query, times)
            log_variance += ((nudged - curves) / np.maximum(curves, 1e-300) / step) ** 2
        factor = np.exp(np.minimum(z * np.sqrt(log_variance), 100))
        low, high = curves / factor, curves * factor
        columns = {
            "survival": np.exp(-curves[0]),
            "survival_low": np.exp(-high[0]),
            "survival_high": np.exp(-low[0]),
            "risk": -np.expm1(-curves[1]),
            "risk_low": -np.expm1(-low[1]),
            "risk_high": -np.expm1(-high[1]),
        }
        index = pd.MultiIndex.from_product([ids, times], names=[self.id_col, self.time_col])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)

    def _on_hazard_scale(self, query: PredictionQuery, times: FloatArray) -> FloatArray:
        total = self._curves(query, times, risk=False)
        if len(self._causes) == 1:
            return np.stack([total, total])
        risk = self._curves(query, times, risk=True)
        return np.stack([total, -np.log1p(-np.minimum(risk, 1 - 1e-16))])

    def _with_hazards(self, hazards: Hazards) -> Self:
        other = copy.copy(self)
        other._hazards = hazards
        return other

    def _warn_if_beyond(self, query: PredictionQuery, times: FloatArray) -> None:
        super()._warn_if_beyond(query, times)
        n_early = int(np.sum(query.start < self._hazards.start - self._horizon / 100))
        if n_early and not self._stacked:
            messages.warn(
                f"Training followed nobody before time {self._hazards.start:g}, so the hazard there is unknown and "
                f"counts as zero. That makes {messages.count(n_early, 'prediction')} too low."
            )

    def _watched(self) -> float:
        return self._hazards.end if self._stacked else np.inf

    def _cumulative_hazards(self, query: PredictionQuery, times: FloatArray) -> FloatArray:
        table, row, start = query.forecaster.table, query.row, query.start
        origin = start if self._stacked else np.zeros(len(row))
        until = (start - origin)[:, None] + times
        owner: IntArray = np.arange(len(row))
        stop = np.full(len(row), np.inf)
        if query.along_visits:
            owner, row = expand_ranges(row, table.last_rows[table.subject[row]] + 1 - row)
            origin, start, stop = (
                origin[owner],
                np.maximum(start[owner], table.time[row]),
                next_visit(table)[row],
            )
        terms = HazardTerms(
            query.forecaster, self._covariates, self._scaling, Method(self._power), row, origin
        )
        options: dict[str, Any] = {"step": self._horizon / 64, "slack": self._slack(query)}
        # On the landmark's clock, a spline's knots or a step in time lie elsewhere for each landmark.
        shifts = self._stacked and any(
            d.spec and d.uses_time.any() for d in (self._covariates, self._process.design)
        )
        return self._hazards.cumulative(terms, owner, start - origin, stop, until, refine=shifts, **options)
