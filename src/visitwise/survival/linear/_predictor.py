"""Dynamic survival prediction from a proportional hazard on the markers' forecasts."""

import copy
from collections.abc import Hashable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.results import InferenceMixin, normal_quantile
from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.hazards.cox import TIES
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise.survival._data.cohort import entry_columns
from visitwise.survival._data.risk_intervals import Intervals, next_visit
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.estimator import DynamicPredictor, PredictionQuery
from visitwise.survival._prediction.landmark_factors import LandmarkLevels, fit_levels
from visitwise.survival.linear._check_fit import check_constant_effects
from visitwise.survival.linear._cox_fit import RiskModel, fit_hazards
from visitwise.survival.linear._delta_method import STEP, nudged_models
from visitwise.survival.linear._hazard_formula import HazardFormula
from visitwise.survival.linear._strata import Strata, read_clusters, strata_columns
from visitwise.survival.linear._terms import TermSettings, learn_terms
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._processes import Process
from visitwise.trajectories._specification import Specification

_METHODS = {
    "landmark": Method.LANDMARK,
    "expected-hazard": Method.EXPECTED_HAZARD,
    "partial-likelihood": Method.PARTIAL_LIKELIHOOD,
}


class LandmarkSurvivalPredictor(InferenceMixin, DynamicPredictor):
    """Predict the risk of an event from any moment on, from marker trajectories and covariates.

    A `TrajectoryModel` forecasts each subject's markers from their visits so far, and the hazard is
    proportional in those forecasts. A subject is at risk from `entry` on.

    Parameters
    ----------
    markers : list of str, optional
        The columns whose trajectories are modelled; they may have gaps. By default, all that have no
        other role.
    covariates : str or list of str, optional
        Further terms of the hazard, and by default of the markers' mean. A row's values hold until
        the next row, and in a prediction from then on.
    process : MultiScale, Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move. By default, ``Brownian()``.
    method : {"landmark", "expected-hazard", "partial-likelihood"}, default="landmark"
        "landmark" stacks the risk sets of `landmarks` and fits the forecasts made there, which is what
        prediction needs. The others estimate the effect of the markers' true current values, allowing
        for the forecasts' variance.
    hazard_formula : str, optional
        The hazard's terms, in place of the markers and `covariates`, which then only shape the markers' mean. A
        marker's name is its forecast, ``slope(m)`` that forecast's rate of change and ``average(m)`` its mean since
        the first row. With the "landmark" method, ``landmark`` is the time of prediction and a marker may pass
        through any function; the other methods need terms that are linear in the markers.
    strata : str or list of str, optional
        Columns whose every combination of values gets its own baseline.
    cluster_col : str, optional
        A column of groups of subjects, such as centres, within which standard errors allow for any dependence.
    ties : {"breslow", "efron"}, default="breslow"
        The partial likelihood's rule for tied events.
    horizon : float
        How far ahead `predict` looks, in the unit of the time column. It must be given.
    landmarks : array-like, optional
        The times of prediction that the "landmark" method is fitted on and that `score` averages over.
        By default, an even grid over the time in which there are visits and subjects to follow.
    alpha : float, default=0
        Subtracts ``alpha / 2`` times the sum of squared coefficients from the log partial likelihood,
        with markers and covariates scaled to unit variance over the visits.
    entry : float or str, optional
        When subjects come at risk: a time, or a column. Earlier rows are history. By default, at the first row.
        With it, the "landmark" method scales its baseline by `landmark_factors_` unless there is a `hazard_formula`.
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
    landmark_factors_ : ndarray
        What multiplies the baseline of `cause` at each of `landmarks_`. They are 1 unless `entry` is given and the
        risk clearly drifts between landmarks; then they make each one's mean risk the observed one.
    unique_times_ : ndarray
        The times since a row at which curves are given by default.
    n_iter_, n_subjects_ : int
        The iterations of the hazard's solver, and the number of training subjects.
    n_features_in_ : int
        The number of columns of `X` in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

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

    # What models of format 1 lack.
    hazard_formula: Terms = None
    strata: Any = None
    cluster_col: Hashable | None = None
    ties = "breslow"
    _formula: HazardFormula | None = None
    _formula_design: Design | None = None
    _strata = Strata()
    _directions: FloatArray | None = None
    _levels: LandmarkLevels | None = None

    def __init__(
        self,
        markers: Sequence[Hashable] | None = None,
        *,
        covariates: Terms = None,
        process: Process | None = None,
        method: str = "landmark",
        hazard_formula: Terms = None,
        strata: Any = None,
        cluster_col: Hashable | None = None,
        ties: str = "breslow",
        horizon: float | None = None,
        landmarks: Any = None,
        alpha: float = 0.0,
        entry: Any = None,
        cause: int | None = None,
        memory: Any = None,
        id_col: Hashable = "id",
        time_col: Hashable = "time",
    ) -> None:
        self.markers = markers
        self.covariates = covariates
        self.process = process
        self.method = method
        self.hazard_formula = hazard_formula
        self.strata = strata
        self.cluster_col = cluster_col
        self.ties = ties
        self.horizon = horizon
        self.landmarks = landmarks
        self.alpha = alpha
        self.entry = entry
        self.cause = cause
        self.memory = memory
        self.id_col = id_col
        self.time_col = time_col

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the trajectories, and then one hazard for each cause.

        Parameters
        ----------
        X : DataFrame or array-like
            One row for each visit, in any order.
        y : structured array or DataFrame
            The subject's event indicator or code, and its time, on each of their rows.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's weight, repeated on their rows, such as the inverse of their chance of being sampled.
        """
        check_option("method", self.method, _METHODS)
        if not isinstance(self.alpha, int | float | np.number) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be a number of at least 0; got {self.alpha!r}.")
        check_option("ties", self.ties, TIES)
        frame, stacked = self._read_frame(X, fitting=True), self.method == "landmark"
        data, formula = self._read_training(frame, y, sample_weight)
        intervals = data.stacked() if stacked else data.along_visits()
        strata = Strata.learn(self.strata, data.table, intervals, data.cause)

        trajectory, process_influence = data.fit_trajectories(self, self.memory)
        forecaster = trajectory._process.forecaster(data.table)
        method = Method.LANDMARK if forecaster.process.is_constant else _METHODS[self.method]
        settings = learn_terms(data, forecaster, intervals, formula, method)
        if formula is not None and method != Method.LANDMARK:
            formula.require_linear(settings.design, self.method)

        model = self._risk_model(data, intervals, settings, forecaster, strata, stacked)
        fit = fit_hazards(model, process_influence, cause=data.cause, alpha=float(self.alpha), ties=self.ties)

        own, scale = int(np.searchsorted(intervals.causes, data.cause)), model.terms.scale
        self.trajectory_, self.terms_, self.n_iter_ = trajectory, model.terms.names, fit.solutions[own].n_iter
        self.coef_ = fit.hazards.coef[own] / scale
        self.covariance_ = sandwich(fit.influences[1 + own][:, : len(scale)] / scale)
        self._stacked, self._power, self._scaling, self._strata = (
            stacked,
            int(method),
            settings.scaling,
            strata,
        )
        self._formula, self._formula_design = formula, settings.design if formula else None
        self._hazards, self._event_counts = fit.hazards, fit.counts
        self._joint_covariance, self._directions = sandwich(np.hstack(fit.influences)), fit.directions
        self._levels = None
        self._finish_training(data, intervals, forecaster, common_steps=stacked)
        if stacked and self.entry is not None and formula is None:
            self._levels = fit_levels(model, data.weights, data.horizon, partial(self._at_intervals, model))
        return self

    def _at_intervals(self, model: RiskModel, chosen: IntArray, times: FloatArray) -> FloatArray:
        """Give the cumulative hazards of some of the stacked intervals."""
        row, landmark = model.intervals.row[chosen], model.intervals.origin[chosen]
        return self._cumulative_hazards(PredictionQuery(model.terms.forecaster, row, landmark), times)

    def _read_training(
        self, frame: pd.DataFrame, y: Any, sample_weight: Any
    ) -> tuple[Training, HazardFormula | None]:
        others = strata_columns(self.strata)
        reserved = [column.name for column in others + entry_columns(self.entry)] + [self.cluster_col]
        specification, formula = (
            Specification.read(self, frame, penalised=self.alpha > 0, reserved=reserved),
            None,
        )
        if self.hazard_formula is not None:
            formula = HazardFormula.parse(
                self.hazard_formula, frame, specification, stacked=self.method == "landmark"
            )
            others += formula.held.columns
        return Training.read(self, frame, y, sample_weight, specification, others), formula

    def _risk_model(
        self,
        data: Training,
        intervals: Intervals,
        settings: TermSettings,
        forecaster: Forecaster,
        strata: Strata,
        stacked: bool,
    ) -> RiskModel:
        terms = settings.provider(forecaster, intervals.row, intervals.origin)
        cluster = read_clusters(self.cluster_col, data.frame, data.hashed[0], data.table.ids)
        stratum = strata.of_rows(data.table, intervals.row)
        return RiskModel(terms, intervals, data.weights_of(intervals), stratum, cluster, stacked)

    @property
    def landmark_factors_(self) -> FloatArray:
        """What multiplies the baseline of `cause` at each of `landmarks_`."""
        if self._levels is None:
            return np.ones(len(self.landmarks_))
        return self._levels.factors(self.landmarks_)[:, np.searchsorted(self._causes, self._cause)]

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the log hazard ratios of `cause`, with standard errors that include the first stage.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        exponentiate : bool, default=False
            Add the hazard ratios and their intervals, as ``ratio, ratio_low, ratio_high``.

        Returns
        -------
        DataFrame
            Indexed by term, with ``coef, se, z, p_value, ci_low, ci_high``. If a marker's link is not the identity,
            ``per_normal_sd`` marks the terms that are per standard deviation of its normal scale.
        """
        table = super().summary(level=level, exponentiate=exponentiate)
        linked = np.array([name != "identity" for name in self.trajectory_.links_.values()] + [False])
        marker: IntArray = np.pad(
            np.arange(len(linked) - 1), (0, len(self._covariates.names)), constant_values=-1
        )
        if self._formula is not None:
            marker = self._formula.marker_of_terms(self._settings.design, ("value", "slope", "average"))
        return table.assign(per_normal_sd=linked[marker]) if linked.any() else table

    def check_fit(self, X: Any, y: Any, sample_weight: Any = None) -> pd.DataFrame:
        """Test that each term's effect on `cause` is constant over follow-up and over landmarks.

        These are robust score tests of a term's product with time. Follow-up is the time since the landmark for the
        "landmark" method, and the time itself for the others, which have no landmarks to check.

        Parameters
        ----------
        X, y, sample_weight : array-like
            As in `fit`, and usually the same.

        Returns
        -------
        DataFrame
            Indexed by check, "follow-up" or "landmark", and by term, with a row "all terms" for each check. It has
            the ``statistic``, ``df`` and ``p_value`` of a χ² test. A small p-value says that the effect changes.
        """
        frame, same = self._read_frame(X), copy.copy(self)
        same.markers, same.landmarks = self._process.markers, self.landmarks_
        data, _ = same._read_training(frame, y, sample_weight)
        intervals = data.stacked() if self._stacked else data.along_visits()
        forecaster = self._process.forecaster(data.table)
        model = self._risk_model(data, intervals, self._settings, forecaster, self._strata, self._stacked)
        coef = self._hazards.coef[np.searchsorted(self._causes, self._cause)]
        return check_constant_effects(model, coef, self._cause, self.ties)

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
        for step, model, params in self._nudged() if len(ids) else ():
            nudged = model._on_hazard_scale(query._replace(forecaster=query.forecaster.at(params)), times)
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

    def _nudged(self) -> Iterator[tuple[float, Self, FloatArray]]:
        """Yield the steps of the delta method, each with its copy of the model and its process's parameters."""
        params = self._process.params
        for step, moved, hazards in nudged_models(
            params, self._hazards, self._joint_covariance, self._event_counts, self._directions
        ):
            other = copy.copy(self)
            other._hazards = hazards
            yield step, other, moved
        for levels in self._levels.nudged(STEP) if self._levels else ():
            other = copy.copy(self)
            other._levels = levels
            yield STEP, other, params

    @property
    def _settings(self) -> TermSettings:
        return TermSettings(
            Method(self._power), self._formula_design or self._covariates, self._scaling, self._formula
        )

    @property
    def _columns(self) -> list[Column]:
        design = self._settings.design
        of_terms = design.columns if self._formula is None else self._formula.columns(design)
        return self._process.columns + of_terms + strata_columns(self._strata.names)

    def _terms_in_time(self) -> list[str]:
        design = self._settings.design
        clocks = {design.formula.time_alias, self._formula and self._formula.landmark}
        return [name for name, source in zip(design.names, design.sources, strict=True) if source & clocks]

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
        settings, stratum = self._settings, self._strata.of_rows(table, row)
        # On the landmark's clock, a spline's knots or a step in time lie elsewhere for each landmark, and an average
        # bends most for those who have just been seen for the first time.
        shifts = any(d.spec and d.uses_time.any() for d in (settings.design, self._process.design))
        shifts = shifts or (self._formula is not None and "average" in self._formula.kinds())
        options: dict[str, Any] = {
            "step": self._horizon / 64,
            "slack": self._slack(query),
            "refine": shifts and self._stacked,
        }

        terms = settings.provider(query.forecaster, row, origin)

        def of_stratum(k: int) -> FloatArray:
            own = np.flatnonzero(stratum == k)
            return self._hazards.stratum(k).cumulative(
                terms.of_intervals(own), owner[own], (start - origin)[own], stop[own], until, **options
            )

        hazards = reduce(np.add, map(of_stratum, np.unique(stratum)))
        return hazards if self._levels is None else hazards * self._levels.factors(query.start)[:, None]
