"""The public methods that the survival predictors share. Each is a thin call that works from the fitted record."""

from collections.abc import Hashable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sksurv.functions import StepFunction

from visitwise._base.estimator import VisitEstimator
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation import scores
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.memory import require_memory
from visitwise._tables.outcomes import read_cause, read_subject_outcomes
from visitwise._tables.subject_weights import read_subject_weights
from visitwise.survival._data.cohort import History, align_outcomes, at_risk, entry_columns, read_entry
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Settings, Training
from visitwise.survival._prediction.fit_checks import check_fitted_risks
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival._prediction.record import FitRecord, HazardModel, Query
from visitwise.trajectories._forecaster import Forecaster
from visitwise.trajectories._processes import ProcessEstimator


class DynamicPredictor(VisitEstimator):
    """A predictor of the risk of an event from any moment on, given the rows so far."""

    _fit_record: FitRecord

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    @property
    def units_(self) -> dict[Hashable, str]:
        """The units that the training table named, of the time and of the columns that are used."""
        return dict(self._fit_record.units)

    def predict(self, X: Any) -> FloatArray:
        """Give each row's risk of the event within `horizon` of that row's time.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._by_row(X, [Predictor.unwrap(self).fitted.horizon], True, risk=True)[:, 0]

    def predict_survival_function(self, X: Any, return_array: bool = False, *, times: Any = None) -> Any:
        """Give each row's probability of no event of any cause, in time since that row.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table. A row's curve uses that row and the subject's earlier ones.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to `horizon`.

        Returns
        -------
        ndarray
            Of scikit-survival's StepFunction, one for each row; or of shape (n_rows, n_times).
        """
        return self._by_row(X, times, return_array, risk=False, then=lambda total: np.exp(-total, out=total))

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Give minus the log of `predict_survival_function`.

        Parameters
        ----------
        X, return_array, times
            As in `predict_survival_function`.
        """
        return self._by_row(X, times, return_array, risk=False)

    def predict_cumulative_incidence_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Give each row's risk of `cause` over time.

        Parameters
        ----------
        X, return_array, times
            As in `predict_survival_function`.
        """
        return self._by_row(X, times, return_array, risk=True)

    def predict_risk(
        self,
        X: Any,
        *,
        landmark: float | str | pd.Series,
        horizon: float | None = None,
        y: Any = None,
        along_visits: bool = False,
    ) -> pd.Series:
        """Give the risk of the event within `horizon` of a landmark, given none by then.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table. Rows after the landmark are not used. A Dask frame is scored partition by partition,
            and each subject's rows must be in one.
        landmark : float, str or Series
            When the prediction is made: one time for all, or each subject's own, as the name of a column of `X`
            such as "as_of" or as a Series indexed by id.
        horizon : float, optional
            How far ahead. By default the model's.
        y : array-like, optional
            The outcomes. With them, only subjects who really are at risk at the landmark are kept.
        along_visits : bool, default=False
            Let the visits after the landmark update the hazard as they come. That describes a subject
            who follows this path, and is no prediction. It needs a hazard in the time since the origin: the
            "expected-hazard" or "partial-likelihood" method.

        Returns
        -------
        Series
            Indexed by id, for the subjects who have entered and have a row by the landmark.
        """
        return Predictor.unwrap(self).predict_risk(X, y, landmark, horizon, along_visits)

    def predict_restricted_mean(
        self, X: Any, *, landmark: float | str | pd.Series, horizon: float | None = None, y: Any = None
    ) -> pd.Series:
        """Give the expected time free of all events within `horizon` of a landmark, given none by then.

        Parameters
        ----------
        X, landmark, horizon, y
            As in `predict_risk`.

        Returns
        -------
        Series
            Indexed by id, in the unit of time. It is the area under the survival curve.
        """
        predictor = Predictor.unwrap(self)
        record, window = predictor.fitted, predictor.read_horizon(horizon, X)

        def answer(history: History) -> pd.Series:
            query = predictor.query(history)
            record.warn_if_beyond(query, np.array([window]))
            return pd.Series(
                record.restricted_means(query, window), index=history.ids, name="restricted_mean"
            )

        return predictor.at_landmark(answer, X, y, landmark=landmark)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give minus the censoring-weighted Brier score at `horizon`, averaged over `landmarks_`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        predictor = Predictor.unwrap(self)
        record = predictor.fitted
        frame, table = predictor.read_all(X, entry_columns(record.entry))
        table = replace(table, unit=predictor.time_unit(X))
        entry = read_entry(record.entry, table)
        weights = read_subject_weights(sample_weight, table)
        outcomes = read_subject_outcomes(y, frame, table)
        cause = read_cause(record.cause, outcomes.code)
        self._warn_if_split(table, outcomes.time)
        outcomes = align_outcomes(outcomes, record.landmarks, record.horizon)
        forecaster = record.process.forecaster(table)

        def brier(landmark: float) -> float:
            rows = table.last_row_by(landmark)
            scored = (rows >= 0) & at_risk(entry, outcomes.time, landmark, weights)
            query = Query(forecaster, rows[scored], np.full(scored.sum(), landmark))
            risk = record.risks(query, np.array([record.horizon]))[:, 0]
            own = outcomes[scored]
            window = KaplanMeierWindow(own.time, own.code, landmark, record.horizon, weights[scored])
            return scores.brier(window, risk, cause).value

        return -mean_over_landmarks([*map(brier, record.landmarks)], record.landmarks, "Brier score")

    def _by_row(self, X: Any, times: Any, return_array: bool, *, risk: bool, then: Any = None) -> Any:
        predictor = Predictor.unwrap(self)
        record = predictor.fitted
        table = predictor.read_all(X)[1]
        times = record.read_times(times, predictor.time_unit(X))
        times = times if return_array else np.unique(times)
        advice = "Give fewer times=, predict for some subjects at a time, or use predict_risk at a landmark."
        require_memory(2 * len(table.user_rows) * len(times), "These curves", advice)
        query = Query(record.process.forecaster(table), np.arange(table.n_rows), table.time)
        record.warn_if_beyond(query, times)
        values = (record.risks if risk else record.total_hazards)(query, times)[table.user_rows]
        values = then(values) if then else values
        if return_array:
            return values
        functions = np.empty(len(values), dtype=object)
        functions[:] = [StepFunction(times, row, domain=(times[0], times[-1])) for row in values]
        return functions


class TrainedPredictor(DynamicPredictor, ProcessEstimator):
    """A predictor that learns its own hazard. Its fit builds a record, and ends by `_keep`ing it."""

    horizon: Any
    landmarks: Any
    cause: int | None
    entry: Any = None  # models of format 1 have none

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_subject_hashes" in state and "_fit_record" not in state:
            state["_fit_record"] = FitRecord.of_older(state, self._older_hazard(state))
        super().__setstate__(state)

    @staticmethod
    def _older_hazard(state: dict[str, Any]) -> HazardModel:
        """Take the hazard's parts out of the attributes of a model of format 1 or 2."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name, None) for field in fields(Settings)})

    def _keep(
        self, record: FitRecord, data: Training, intervals: Intervals, forecaster: Forecaster, **results: Any
    ) -> None:
        """Check the risks of the training subjects, and then assign the record and the public `results` at once."""
        check_fitted_risks(record, data, intervals, forecaster)
        self._finish_fit(
            data.sample.table,
            data.sample.outcomes.time,
            _fit_record=record,
            trajectory_=record.trajectory,
            landmarks_=record.landmarks,
            unique_times_=record.curve_times,
            **record.input_columns.attributes,
            **results,
        )
