"""Dynamic survival prediction from a proportional hazard on the markers' forecasts."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.estimator import warn_unconverged
from visitwise._base.results import InferenceMixin, normal_quantile
from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.forecast_exposure import ForecastCox
from visitwise._numerics.hazards.incidence import Hazards
from visitwise._numerics.hazards.influence import hazard_influence
from visitwise._numerics.hazards.panels import N_NODES, Panels
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise._numerics.scaling import Scaling, dependent_columns
from visitwise.survival._dynamic_predictor import DynamicPredictor, PredictionQuery
from visitwise.survival._risk_intervals import Intervals, along_visits, next_visit, stack_landmarks
from visitwise.survival.linear._intervals import nudged_models
from visitwise.survival.linear._terms import HazardTerms
from visitwise.tables import messages
from visitwise.tables.design import refuse_dependent
from visitwise.tables.formula import Terms, column_label
from visitwise.tables.messages import check_option
from visitwise.tables.visits import VisitTable
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._processes import Process

# How a forecast's variance enters each method; see `forecast_cox`.
_POWERS = {"landmark": 0, "expected-hazard": 1, "partial-likelihood": 2}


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
        check_option("method", self.method, _POWERS)
        if not isinstance(self.alpha, int | float | np.number) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be a number of at least 0; got {self.alpha!r}.")
        data = self._read_training(X, y)
        self._stacked = self.method == "landmark"
        if self._stacked:
            intervals = stack_landmarks(data.table, data.outcomes, self.landmarks_, self._horizon)
        else:
            intervals = along_visits(data.table, data.outcomes)
        self._keep_causes(intervals, common_steps=self._stacked)
        held = self._covariates.formula.values(data.table, after=True)
        covariates = self._covariates.evaluate(held, np.arange(data.table.n_rows), table=data.table)
        self._scaling = Scaling.of(covariates, baseline=True)

        process_influence = self._fit_trajectories(data)
        self._power = 0 if self._process.is_constant else _POWERS[self.method]
        self.terms_ = [column_label(name) for name in self._process.markers] + self._covariates.names
        influences = self._fit_hazards(data.table, intervals, process_influence)

        cause = int(np.searchsorted(self._causes, self._cause))
        scale = np.r_[self._process.marker_scaling.scale, self._scaling.scale]
        self.coef_ = self._hazards.coef[cause] / scale
        self.covariance_ = sandwich(influences[cause][:, : len(scale)] / scale)
        self._joint_covariance = sandwich(np.hstack([process_influence, *influences]))
        self._finish_fit(*data.hashed)
        return self

    def _fit_hazards(
        self, table: VisitTable, intervals: Intervals, process_influence: FloatArray
    ) -> list[FloatArray]:
        """Solve for each cause, and return the subjects' influence on each."""
        times = np.unique(intervals.stop[intervals.code > 0])
        constant = self._process.is_constant and not self._covariates.uses_time.any()
        model = ForecastCox(
            self._source(Forecaster(self._process, table), intervals.row, intervals.origin),
            RiskSets.of(intervals.start, intervals.stop, times),
            Panels.of(times, np.array([0, len(times)]), 1 if constant else N_NODES),
            # Only along the visits can a panel begin before the forecast does.
            np.inf if self._stacked else self._process.smooth_span,
        )
        coef, increments, counts, influences = [], [], [], []
        for code in self._causes:
            events = model.events(np.flatnonzero(intervals.code == code))
            if code == self._cause and self.alpha == 0:
                information = model.evaluate(np.zeros(len(self.terms_)), events, 0.0).information
                dependent = dependent_columns(information / len(events.index))
                refuse_dependent(
                    dependent, self.terms_, "the hazard, among those at risk,", len(intervals.row)
                )
            solution = model.fit(events, float(self.alpha))
            which = f"hazard of cause {code}" if len(self._causes) > 1 else "hazard"
            mend = "A term may separate those with events from the rest: remove it, or set alpha above 0."
            if self._power == 1:
                mend += (
                    " This method's equation also has no root when forecast variances are large, as with "
                    "noise=False; try method='partial-likelihood'."
                )
            warn_unconverged(solution, self.terms_, which, mend)
            if code == self._cause:
                self.n_iter_ = solution.n_iter
            coef.append(solution.params)
            increments.append(solution.evaluation.extra.increments)
            counts.append(np.bincount(events.index, minlength=len(times)))
            owner = table.subject[intervals.row]
            influences.append(
                hazard_influence(model, events, coef[-1], solution.evaluation, owner, process_influence)
            )
            if not solution.converged and code != self._cause:
                influences[-1][:] = 0  # an infinite estimate has no error, and must not spoil the others'

        watched = float(intervals.start.min()), float(intervals.stop.max())
        self._hazards = Hazards(model.panels, np.array(coef), np.column_stack(increments), *watched)
        self._event_counts = np.column_stack(counts)
        return influences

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

        def on_hazard_scale(model: Self, query: PredictionQuery) -> FloatArray:
            total = model._curves(query, times, risk=False)
            if len(self._causes) == 1:
                return np.stack([total, total])
            return np.stack(
                [total, -np.log1p(-np.minimum(model._curves(query, times, risk=True), 1 - 1e-16))]
            )

        value = on_hazard_scale(self, query)
        variance, nudged = np.zeros_like(value), copy.copy(self)
        models = nudged_models(
            self._process.params, self._hazards, self._joint_covariance, self._event_counts
        )
        for step, params, nudged._hazards in models if len(ids) else ():
            moved = on_hazard_scale(nudged, query._replace(forecaster=query.forecaster.at(params)))
            variance += ((moved - value) / np.maximum(value, 1e-300) / step) ** 2
        factor = np.exp(np.minimum(z * np.sqrt(variance), 100))
        bounds = np.stack([value, value / factor, value * factor]).reshape(3, 2, -1)
        survival, risk = np.exp(-bounds[[0, 2, 1], 0]), -np.expm1(-bounds[:, 1])
        return pd.DataFrame(
            np.vstack([survival, risk]).T,
            index=pd.MultiIndex.from_product([ids, times], names=[self.id_col, self.time_col]),
            columns=[name + end for name in ("survival", "risk") for end in ("", "_low", "_high")],
        )

    def _source(self, forecaster: Forecaster, row: IntArray, origin: FloatArray) -> HazardTerms:
        return HazardTerms(forecaster, self._covariates, self._scaling, self._power, row, origin)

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
        source = self._source(query.forecaster, row, origin)
        options: dict[str, Any] = {"step": self._horizon / 64, "slack": self._slack(query)}
        # On the landmark's clock, a spline's knots or a step in time lie elsewhere for each landmark.
        shifts = self._stacked and any(
            d.spec and d.uses_time.any() for d in (self._covariates, self._process.design)
        )
        return self._hazards.cumulative(source, owner, start - origin, stop, until, refine=shifts, **options)
