"""Dynamic survival prediction from a proportional hazard on the markers' forecasts."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._base.results import InferenceMixin, normal_quantile, results_table
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.cox import TIES
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.memory import require_memory
from visitwise._numerics.sandwich import sandwich
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option
from visitwise.survival._data.cohort import History, entry_columns
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Sample, Settings, Training
from visitwise.survival._prediction.estimator import TrainedPredictor
from visitwise.survival._prediction.landmark_factors import fit_landmark_factors
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.survival.linear._baseline_table import baseline_table
from visitwise.survival.linear._check_fit import check_constant_effects
from visitwise.survival.linear._cox_fit import RiskModel, causes_of, fit_hazards, read_alpha
from visitwise.survival.linear._delta_method import curves_and_standard_errors
from visitwise.survival.linear._hazard import LinearHazard, Uncertainty
from visitwise.survival.linear._hazard_formula import HazardFormula
from visitwise.survival.linear._joint_fit import check_joint, fit_jointly
from visitwise.survival.linear._joint_hazard import JointHazard
from visitwise.survival.linear._strata import Strata, read_clusters
from visitwise.survival.linear._terms import TermSettings, learn_terms
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._processes import Process
from visitwise.trajectories._specification import Specification

_METHODS = {
    "landmark": Method.LANDMARK,
    "expected-hazard": Method.EXPECTED_HAZARD,
    "partial-likelihood": Method.PARTIAL_LIKELIHOOD,
    "joint": Method.EXPECTED_HAZARD,
}


class LandmarkSurvivalPredictor(InferenceMixin, TrainedPredictor):
    """Predict the risk of an event from any moment on, from marker trajectories and covariates.

    A `TrajectoryModel` forecasts each subject's markers from their visits so far, and the hazard is
    proportional in those forecasts. A subject is at risk from `entry` on.

    Parameters
    ----------
    markers : list of str, optional
        The columns whose trajectories are modelled; they may have gaps. By default, all that have no
        other role. There may be none.
    covariates : str or list of str, optional
        Further terms of the hazard, and by default of the markers' mean. A row's values hold until
        the next row, and in a prediction from then on.
    process : MultiScale, Brownian, OrnsteinUhlenbeck, LinearMixed or CarryForward, optional
        How markers move. By default, ``Brownian()``.
    method : {"landmark", "expected-hazard", "partial-likelihood", "joint"}, default="landmark"
        "landmark" stacks the risk sets of `landmarks` and fits the forecasts made there, which is what
        prediction needs. The others estimate the effect of the markers' true current values. Two allow
        for the forecasts' variance. "joint" fits markers and events together, which also removes the bias that
        comes from events ending the measurements. It needs ``LinearMixed()``, one or two causes, and no `strata`.
    hazard_formula : str, optional
        The hazard's terms, in place of the markers and `covariates`, which then only shape the markers' mean. A
        marker's name is its forecast, ``slope(m)`` that forecast's rate of change and ``average(m)`` its mean since
        the first row. With the "landmark" method, ``landmark`` is the time of prediction and a marker may pass
        through any function; the other methods need terms that are linear in the markers.
    strata : str or list of str, optional
        Columns whose every combination of values gets its own baseline. With "landmark", so does each landmark,
        for a hazard whose shape changes with it; between two of them the cumulative hazard is interpolated.
    cluster_col : str, optional
        A column of groups of subjects, such as centres, within which standard errors allow for any dependence.
    ties : {"breslow", "efron"}, default="breslow"
        The partial likelihood's rule for tied events. "joint" needs none, and ignores it.
    baseline_knots : array-like, optional
        The times between which the baseline of "joint" is constant. By default, the event times' quintiles.
    horizon : float
        How far ahead `predict` looks, in the unit of the time column. It must be given.
    landmarks : array-like, optional
        The times of prediction that the "landmark" method is fitted on and that `score` averages over.
        By default, an even grid over the time in which there are visits and subjects to follow.
    alpha : float, default=0
        Subtracts ``alpha / 2`` times the sum of squared coefficients from the log-likelihood,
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
    trajectory_ : TrajectoryModel or None
        The fitted first stage, or the joint estimates under "joint"; None if there are no markers.
    terms_, coef_, covariance_ : list of str, ndarray, ndarray
        The log hazard ratios of `cause`, and their sandwich covariance, which includes the first stage.
    log_likelihood_ : float
        The maximum of the likelihood of markers and events. Only "joint" has it.
    landmarks_ : ndarray
        The landmarks that were used.
    landmark_factors_ : ndarray
        What multiplies the baseline of `cause` at each of `landmarks_`. They are 1 unless `entry` is given and the
        risk clearly drifts between landmarks; then they make each one's mean risk the observed one.
    unique_times_ : ndarray
        The times since a row at which curves are given by default.
    n_iter_, n_subjects_ : int
        The iterations of the hazard's solver, and the number of training subjects.
    units_ : dict
        The unit of the time and of each column that is used, where ``X.attrs["units"]`` named it in training.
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

    # What models of earlier formats lack.
    hazard_formula: Terms = None
    strata: Any = None
    cluster_col: Hashable | None = None
    ties = "breslow"
    baseline_knots: Any = None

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
        baseline_knots: Any = None,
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
        self.baseline_knots = baseline_knots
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
        frame = self._begin_fit(X)
        check_option("method", self.method, _METHODS)
        alpha = read_alpha(self.alpha)
        check_option("ties", self.ties, TIES)
        stacked = self.method == "landmark"
        settings = self._settings()
        strata = Strata.parse(self.strata, frame, stacked=stacked)
        held = strata.columns
        reserved = [column.name for column in held + entry_columns(self.entry)] + [self.cluster_col]
        spec = Specification.read(settings, frame, penalised=alpha > 0, reserved=reserved)
        formula = None
        if self.hazard_formula is not None:
            formula = HazardFormula.parse(self.hazard_formula, frame, spec, stacked=stacked)
            held += formula.held.columns
        data = Training.read(settings, frame, y, sample_weight, spec, held)
        intervals = data.stacked() if stacked else data.along_visits()
        if self.method == "joint":
            check_joint(spec, strata, intervals.causes)
        strata = strata.learn(data, intervals)

        trajectory, forecaster, process_influence = data.fit_trajectories(spec, self.memory)
        method = Method.LANDMARK if forecaster.process.is_constant else _METHODS[self.method]
        learnt = learn_terms(data, spec, forecaster, intervals, formula, method)
        if formula is not None and not learnt.design.names:
            raise ValueError("hazard_formula has no terms. Name at least one marker or column.")
        if formula is not None and method != Method.LANDMARK:
            formula.require_linear(learnt.design, self.method)
        if self.method == "joint":
            assert trajectory is not None
            return self._fit_jointly(data, intervals, trajectory, learnt, alpha)
        terms = learnt.provider(forecaster, intervals.row, intervals.origin)
        model = RiskModel.of(data, intervals, terms, strata, self.cluster_col, stacked)
        fit = fit_hazards(
            model, process_influence, causes_of(intervals, data.cause), alpha=alpha, ties=self.ties
        )

        uncertainty = Uncertainty(sandwich(np.hstack(fit.influences)), fit.counts, fit.directions)
        hazard = LinearHazard(
            data.horizon, stacked, learnt, strata, fit.hazards, uncertainty, self.ties, self.cluster_col
        )
        record = FitRecord.of(data, intervals, trajectory, hazard)
        if stacked and self.entry is not None and formula is None and not strata.by_landmark:
            record = _with_landmark_factors(record, model, data)
        self._keep(
            record,
            data,
            intervals,
            forecaster,
            terms_=terms.names,
            coef_=fit.hazards.coef[record.own] / terms.scale,
            covariance_=sandwich(fit.influences[1 + record.own][:, : terms.n_terms] / terms.scale),
            n_iter_=fit.solutions[record.own].n_iter,
        )
        return self

    def _fit_jointly(
        self,
        data: Training,
        intervals: Intervals,
        trajectory: TrajectoryModel,
        terms: TermSettings,
        alpha: float,
    ) -> Self:
        frame = data.sample.frame
        cluster = read_clusters(self.cluster_col, frame, data.sample.table, data.table.ids)
        hazard, stage = fit_jointly(
            data,
            intervals,
            trajectory._process,
            terms,
            knots=self.baseline_knots,
            alpha=alpha,
            cluster=cluster,
        )
        trajectory._keep(frame, data.table, stage)
        record = FitRecord.of(data, intervals, trajectory._without_hashes(), hazard)
        coef, covariance = hazard.estimates(stage.process, record.own)
        self._keep(
            record,
            data,
            intervals,
            stage.process.forecaster(data.table),
            terms_=terms.names(stage.process),
            coef_=coef,
            covariance_=covariance,
            log_likelihood_=stage.log_likelihood,
            n_iter_=stage.n_iter,
        )
        return self

    @property
    def landmark_factors_(self) -> FloatArray:
        """What multiplies the baseline of `cause` at each of `landmarks_`."""
        record = self._fit_record
        if record.landmark_factors is None:
            return np.ones(len(record.landmarks))
        return record.landmark_factors.at(record.landmarks)[:, 0, record.own]

    def summary(
        self, *, level: float = 0.95, exponentiate: bool = False, cause: int | None = None
    ) -> pd.DataFrame:
        """Tabulate the log hazard ratios of `cause`, with standard errors that include the first stage.

        Parameters
        ----------
        level : float, default=0.95
            The coverage of the intervals.
        exponentiate : bool, default=False
            Add the hazard ratios and their intervals, as ``ratio, ratio_low, ratio_high``.
        cause : int, optional
            A competing cause to tabulate instead, as a risk by hand needs.

        Returns
        -------
        DataFrame
            Indexed by term, with ``coef, se, z, p_value, ci_low, ci_high``. If a marker's link is not the identity,
            ``per_normal_sd`` marks the terms that are per standard deviation of its normal scale.
        """
        table = super().summary(level=level, exponentiate=exponentiate)
        record, hazard = self._fitted()
        if cause not in (None, record.event_code):
            check_option("cause", cause, record.causes.tolist())
            coef, covariance = hazard.estimates(record.process, record.causes.tolist().index(cause))
            table = results_table(self.terms_, coef, covariance, level, exponentiate=exponentiate)
        return hazard.terms.with_scales(table, record.process)

    def baseline_hazard(self) -> pd.DataFrame:
        """Tabulate the cumulative baseline hazard: that of a subject whose every term in `summary` is 0.

        With η the sum of each term times its coefficient, a subject's cumulative hazard is the baseline times exp(η),
        as long as their terms stay as they are. Between the rows it is constant, or linear under "joint",
        whose rows are at the knots.

        Returns
        -------
        DataFrame
            ``cause, stratum, time, cumulative_hazard``, with a row for 0 and for each event time of a stratum. The
            time counts from the landmark under the "landmark" method, and is the time column's under the others. A
            stratum is its label, a tuple of labels if there are several, or "all". Where `landmark_factors_` are not 1
            they are included, and the landmark is the stratum's last label.

        Examples
        --------
        >>> import numpy as np
        >>> from visitwise import LandmarkSurvivalPredictor
        >>> from visitwise.datasets import load_pbc
        >>> X, y = load_pbc(return_X_y=True)
        >>> model = LandmarkSurvivalPredictor([], covariates="age", horizon=2).fit(X, y)
        >>> baseline = model.baseline_hazard()["cumulative_hazard"].iloc[-1]
        >>> by_hand = 1 - np.exp(-baseline * np.exp(model.coef_[0] * X["age"].iloc[0]))
        >>> bool(np.isclose(by_hand, model.predict_risk(X, landmark=0).iloc[0]))
        True
        """
        return baseline_table(*self._fitted())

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
        record, hazard = self._fitted()
        if isinstance(hazard, JointHazard):
            raise ValueError(
                "check_fit tests a partial likelihood's residuals, which method='joint' has not. "
                "Fit the same model with method='expected-hazard', and check that."
            )
        names = ["id_col", "time_col", "horizon", "landmarks", "entry", "cause"]
        fitted = {name: getattr(record, name) for name in names}
        settings = Settings(record.process.markers, covariates=None, process=None, **fitted)
        sample = Sample.read(settings, self._read_frame(X), y, sample_weight, record.columns)
        held = hazard.terms.formula.held.columns if hazard.terms.formula else []
        data = Training.of(settings, sample, record.columns, held)
        intervals = data.stacked() if hazard.stacked else data.along_visits()
        terms = hazard.terms.provider(record.process.forecaster(data.table), intervals.row, intervals.origin)
        model = RiskModel.of(data, intervals, terms, hazard.strata, hazard.cluster_col, hazard.stacked)
        return check_constant_effects(model, hazard.hazards.coef[record.own], record.event_code, hazard.ties)

    def predict_interval(
        self,
        X: Any,
        *,
        landmark: float | str | pd.Series,
        times: Any = None,
        y: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give each subject's survival and risk curves from a landmark, with pointwise intervals.

        The intervals allow for the estimated trajectories, coefficients and baseline. They are normal on
        the scale of the log cumulative hazard.

        Parameters
        ----------
        X, landmark, y
            As in `predict_risk`.
        times : array-like, optional
            Times since the landmark. By default `unique_times_`.
        level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Indexed by id and time since the landmark. ``survival, survival_low, survival_high`` are for no
            event of any cause, and ``risk, risk_low, risk_high`` for `cause`.
        """
        predictor = Predictor.unwrap(self)
        record = predictor.fitted
        times = record.read_times(times, predictor.time_unit(X))
        z = normal_quantile(level)

        def answer(history: History) -> pd.DataFrame:
            require_memory(
                16 * len(history.ids) * len(times), "These intervals", "Give fewer times, or fewer subjects."
            )
            query = predictor.query(history)
            record.warn_if_beyond(query, times)
            curves, standard_errors = curves_and_standard_errors(record, query, times)
            factor = np.exp(np.minimum(z * standard_errors, 100))
            low, high = curves / factor, curves * factor
            columns = {
                "survival": np.exp(-curves[0]),
                "survival_low": np.exp(-high[0]),
                "survival_high": np.exp(-low[0]),
                "risk": -np.expm1(-curves[1]),
                "risk_low": -np.expm1(-low[1]),
                "risk_high": -np.expm1(-high[1]),
            }
            index = pd.MultiIndex.from_product([history.ids, times], names=[record.id_col, record.time_col])
            return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)

        return predictor.at_landmark(answer, X, y, landmark=landmark)

    def _fitted(self) -> tuple[FitRecord, LinearHazard | JointHazard]:
        record = Predictor.unwrap(self).fitted
        assert isinstance(record.hazard, LinearHazard | JointHazard)
        return record, record.hazard

    @staticmethod
    def _older_hazard(state: dict[str, Any]) -> LinearHazard:
        covariates = state.pop("_covariates")
        design = state.pop("_formula_design", None) or covariates
        return LinearHazard(
            state["_horizon"],
            state.pop("_stacked"),
            TermSettings(state.pop("_power"), design, state.pop("_scaling"), state.pop("_formula", None)),
            state.pop("_strata", Strata()),
            state.pop("_hazards"),
            Uncertainty(
                state.pop("_joint_covariance"), state.pop("_event_counts"), state.pop("_directions", None)
            ),
            state.get("ties", "breslow"),
            state.get("cluster_col"),
        )


def _with_landmark_factors(record: FitRecord, model: RiskModel, data: Training) -> FitRecord:
    intervals = model.intervals

    def hazards(chosen: IntArray, times: FloatArray) -> FloatArray:
        query = Query(model.terms.forecaster, intervals.row[chosen], intervals.origin[chosen])
        return record.cumulative_hazards(query, times)

    factors = fit_landmark_factors(
        intervals, model.subject, data.weights, model.cluster, data.horizon, hazards
    )
    return replace(record, landmark_factors=factors)
