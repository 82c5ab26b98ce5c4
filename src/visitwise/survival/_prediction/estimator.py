"""What the dynamic survival predictors share: reading the input, the prediction methods and the score."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from sksurv.functions import StepFunction

from visitwise._numerics.arrays import FloatArray, IntArray, batches
from visitwise._numerics.evaluation.scores import landmark_brier
from visitwise._numerics.hazards.incidence import incidence
from visitwise._numerics.memory import require_memory
from visitwise._numerics.times import precision, time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column, read_time, read_times
from visitwise._tables.outcomes import read_cause, read_subject_outcomes
from visitwise._tables.subject_weights import read_subject_weights
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.cohort import (
    Cohort,
    align_outcomes,
    at_risk,
    ends_by,
    entry_columns,
    own_entry,
    read_entry,
    read_horizon,
)
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.fit_checks import warn_if_immortal, warn_if_miscalibrated
from visitwise.survival._prediction.landmark_mean import mean_over_landmarks
from visitwise.survival._prediction.partitions import is_dask_frame, risks_by_partition
from visitwise.trajectories._forecaster import Forecaster, Trajectories
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._processes import ProcessEstimator

# Competing causes are combined on this many steps a horizon.
STEPS = 256
# The most steps that a default curve has.
_CURVE_STEPS = 1000


class PredictionQuery(NamedTuple):
    """Predictions from the times `start`, each from the rows up to `row`, both in the table's order.

    With `along_visits`, the subject's later rows take over as they come.
    """

    forecaster: Forecaster
    row: IntArray
    start: FloatArray
    along_visits: bool = False


class DynamicPredictor(ProcessEstimator):
    """A predictor of the risk of an event from any moment on, given the rows so far."""

    horizon: Any
    landmarks: Any
    cause: int | None
    entry: Any = None  # models of format 1 have none
    trajectory_: TrajectoryModel
    _time_precision = 0.0  # of the training outcomes, whose times are the baseline's; format 1 has none

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    def _cumulative_hazards(self, query: PredictionQuery, times: FloatArray) -> FloatArray:
        """Give each cause's cumulative hazard at sorted times since the start, (n, n_times, n_causes)."""
        raise NotImplementedError

    def _finish_training(
        self, data: Training, intervals: Intervals, forecaster: Forecaster, *, common_steps: bool
    ) -> None:
        """Keep what every predictor needs of its training data, mark it as fitted, and check its risks.

        With `common_steps`, all curves jump at the `intervals`' event times, and are given there if those are few.
        """
        self._horizon, self.landmarks_, self._covariates = data.horizon, data.landmarks, data.covariates
        self._cause, self._causes = data.cause, intervals.causes
        self._last_followup = float(data.outcomes.time.max())
        self._time_precision = precision(data.hashed[1])
        steps = np.unique(np.r_[0.0, intervals.stop[intervals.code > 0], data.horizon])
        exact = common_steps and len(steps) <= _CURVE_STEPS
        self.unique_times_ = steps if exact else np.linspace(0, data.horizon, 201)
        self._finish_fit(*data.hashed)

        warn_if_immortal(data.table, data.outcomes, intervals, stacked=common_steps)
        stack = intervals if common_steps else data.at_landmarks()

        def predict(chosen: IntArray) -> FloatArray:
            query = PredictionQuery(forecaster, stack.row[chosen], stack.origin[chosen])
            return self._curves(query, np.array([data.horizon]), risk=True)[:, 0]

        warn_if_miscalibrated(
            stack, data.weights_of(stack), data.cause, data.horizon, predict, data.table.n_subjects
        )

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
        return self._by_row(X, [self._fitted_horizon()], True, risk=True)[:, 0]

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
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to the horizon.
        """
        return self._by_row(X, times, return_array, risk=False)

    def predict_cumulative_incidence_function(
        self, X: Any, return_array: bool = False, *, times: Any = None
    ) -> Any:
        """Give each row's risk of `cause` over time, with the arguments of `predict_survival_function`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        return_array : bool, default=False
            Return the values instead of step functions.
        times : array-like, optional
            Where to evaluate. By default `unique_times_`, from 0 to the horizon.
        """
        return self._by_row(X, times, return_array, risk=True)

    def predict_risk(
        self,
        X: Any,
        *,
        landmark: float,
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
        landmark : float
            When the prediction is made.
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
        predict = partial(self._risks, landmark=landmark, horizon=horizon, along_visits=along_visits)
        risks = risks_by_partition(predict, X, y, self.id_col) if is_dask_frame(X) else predict(X, y=y)
        if risks.empty and y is None:
            messages.warn(
                f"Nobody has entered and has a row by the landmark {landmark}, so there are no risks. If first results "
                "come some hours after the origin, ask at a later landmark."
            )
        return risks

    def _risks(
        self, X: Any, y: Any = None, *, landmark: float, horizon: Any, along_visits: bool
    ) -> pd.Series:
        times = [self._fitted_horizon() if horizon is None else read_horizon(horizon)]
        return self._risk_curves(X, landmark, times, y, along_visits).iloc[:, 0].rename("risk")

    def predict_restricted_mean(
        self, X: Any, *, landmark: float, horizon: float | None = None, y: Any = None
    ) -> pd.Series:
        """Give the expected time free of all events within `horizon` of a landmark, given none by then.

        The arguments are those of `predict_risk`.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        landmark : float
            When the prediction is made.
        horizon : float, optional
            How far ahead. By default the model's.
        y : array-like, optional
            The outcomes. With them, only subjects at risk at the landmark are kept.

        Returns
        -------
        Series
            Indexed by id, in the unit of time. It is the area under the survival curve.
        """
        horizon = self._fitted_horizon() if horizon is None else read_horizon(horizon)
        query, ids = self._at_landmark(X, landmark, y)
        self._warn_if_beyond(query, np.array([horizon]))
        # With the curves' own steps among the edges, the midpoint rule is exact.
        edges = np.union1d(np.linspace(0, horizon, 513), self.unique_times_[self.unique_times_ < horizon])
        area = np.empty(len(ids))
        for part in batches(np.ones(len(ids), dtype=int), 2000):
            some = query._replace(row=query.row[part], start=query.start[part])
            area[part] = np.exp(-self._curves(some, (edges[:-1] + edges[1:]) / 2, risk=False)) @ np.diff(
                edges
            )
        return pd.Series(area, index=ids, name="restricted_mean")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give minus the censoring-weighted Brier score at `horizon`, averaged over `landmarks_`.

        `sample_weight` is each subject's weight, repeated on their rows.

        Parameters
        ----------
        X : DataFrame or array-like
            The visit table, with the columns given to `fit`.
        y : array-like
            The outcomes, in the form that `fit` takes.
        sample_weight : array-like of shape (n_rows,), optional
            Each subject's sampling weight, repeated on their rows.
        """
        frame = self._read_frame(X)
        table = self._read_visits(frame, [*self._columns, *entry_columns(self.entry)])
        entry, weights = read_entry(self.entry, table), read_subject_weights(sample_weight, table)
        outcomes = read_subject_outcomes(y, frame, table)
        read_cause(self.cause, outcomes.code)
        self._warn_if_split(table, outcomes.time)
        outcomes = align_outcomes(outcomes, self.landmarks_, self._horizon)
        forecaster, scores = self._forecaster(table), []
        for landmark in self.landmarks_:
            rows = table.last_row_by(landmark)
            scored = (rows >= 0) & at_risk(entry, outcomes.time, landmark) & (weights > 0)
            query = PredictionQuery(forecaster, rows[scored], np.full(scored.sum(), landmark))
            risk = self._curves(query, np.array([self._horizon]), risk=True)[:, 0]
            own = outcomes[scored]
            settings = {"landmark": landmark, "horizon": self._horizon, "cause": self._cause}
            scores.append(landmark_brier(own.time, own.code, risk, **settings, weights=weights[scored]))
        return -mean_over_landmarks(np.array(scores), self.landmarks_, "Brier score")

    @property
    def _process(self) -> Trajectories:
        return self.trajectory_._process

    @property
    def _columns(self) -> list[Column]:
        return self._process.columns + self._covariates.columns

    def _forecaster(self, table: VisitTable) -> Forecaster:
        return self._process.forecaster(table)

    def _fitted_horizon(self) -> float:
        check_is_fitted(self)
        return self._horizon

    def _risk_curves(
        self, X: Any, landmark: float, times: Any, y: Any = None, along_visits: bool = False
    ) -> pd.DataFrame:
        """Give the risk by some times since a landmark, one row for each subject."""
        times = self._read_curve_times(times)
        if along_visits and np.isfinite(self._watched()):
            raise ValueError(
                "along_visits needs a hazard in calendar time: a LandmarkSurvivalPredictor whose method is "
                "'expected-hazard' or 'partial-likelihood'."
            )
        query, ids = self._at_landmark(X, landmark, y, times.max() if along_visits else None)
        self._warn_if_beyond(query, times)
        return pd.DataFrame(self._curves(query, times, risk=True), index=ids, columns=times)

    def _at_landmark(
        self, X: Any, landmark: float, y: Any, follow: float | None = None
    ) -> tuple[PredictionQuery, Any]:
        """Ask for predictions at a landmark, along the visits of the next `follow` if that is given."""
        frame, landmark = self._read_frame(X), read_time(landmark, "landmark")
        share = 0.0
        if y is not None or own_entry(self) is not None or not ends_by(frame, self.time_col, landmark):
            # This read only chooses rows, so rounding matters at the landmark alone.
            cohort = Cohort.read(
                frame, y, self.id_col, self.time_col, need_y=False, estimator=self, tie_times=False
            ).aligned(landmark, self._horizon)
            history, share = (
                cohort.history(landmark, until=landmark + (follow or 0.0)),
                cohort.table.precision,
            )
            if len(history.rows) == 0:
                return PredictionQuery(None, history.rows, history.table.time), history.ids  # type: ignore[arg-type]
            # Later rows go before the checks, so that not even a fault in one can change the result.
            frame = frame if len(history.rows) == len(frame) else frame.iloc[history.rows]
        table = self._read_visits(frame, self._columns).aligned(landmark, share)
        start = np.full(table.n_subjects, landmark)
        forecaster = self._forecaster(table)
        return PredictionQuery(
            forecaster, np.maximum(table.last_row_by(landmark), table.first_rows), start, follow is not None
        ), table.ids

    def _by_row(self, X: Any, times: Any, return_array: bool, *, risk: bool, then: Any = None) -> Any:
        table = self._read_visits(self._read_frame(X), self._columns)
        times = self._read_curve_times(times)
        times = times if return_array else np.unique(times)
        advice = "Give fewer times=, predict for some subjects at a time, or use predict_risk at a landmark."
        require_memory(2 * len(table.user_rows) * len(times), "These curves", advice)
        query = PredictionQuery(self._forecaster(table), np.arange(table.n_rows), table.time)
        self._warn_if_beyond(query, times)
        values = self._curves(query, times, risk=risk)[table.user_rows]
        values = then(values) if then else values
        if return_array:
            return values
        functions = np.empty(len(values), dtype=object)
        functions[:] = [StepFunction(times, row, domain=(times[0], times[-1])) for row in values]
        return functions

    def _read_curve_times(self, times: Any) -> FloatArray:
        check_is_fitted(self)
        times = self.unique_times_ if times is None else read_times(times, "times")
        if (times < 0).any():
            raise ValueError(
                f"times count from the prediction on, so cannot be negative; got {times.min():g}."
            )
        return times

    def _curves(self, query: PredictionQuery, times: FloatArray, *, risk: bool) -> FloatArray:
        """Give the risk of the cause, or else the cumulative hazard of all causes, (n, n_times)."""
        competing = risk and len(self._causes) > 1
        step = self._horizon / STEPS
        steps = step * np.arange(int(times.max() / step) + 1 if competing else 0)
        grid, position = np.unique(np.r_[times, steps], return_inverse=True)
        values = np.empty((len(query.row), len(times)))
        for part in batches(np.full(len(values), len(grid) + 20), 1_000_000):
            hazards = self._cumulative_hazards(
                query._replace(row=query.row[part], start=query.start[part]), grid
            )
            wanted = hazards[:, position[: len(times)]]
            if competing:
                last_step = np.searchsorted(steps, times, side="right") - 1
                cause = int(np.searchsorted(self._causes, self._cause))
                values[part] = incidence(hazards[:, position[len(times) :]], wanted, last_step, cause)
            else:
                values[part] = -np.expm1(-wanted[:, :, 0]) if risk else wanted.sum(axis=2)
        return values

    def _slack(self, query: PredictionQuery) -> float:
        magnitude = max(abs(self._last_followup), np.abs(query.start).max(initial=0))
        return max(time_slack(self._horizon, magnitude), self._time_precision * magnitude)

    def _watched(self) -> float:
        """How long after a landmark training saw the hazard; infinite for a hazard in the time since the origin."""
        raise NotImplementedError

    def _terms_in_time(self) -> list[str]:
        return np.array(self._covariates.names)[self._covariates.uses_time].tolist()

    def _warn_if_beyond(self, query: PredictionQuery, times: FloatArray) -> None:
        first, last = self.landmarks_[[0, -1]] + np.array([-1, 1]) * self._slack(query)
        n_outside = int(np.sum((query.start < first) | (query.start > last)))
        if n_outside and np.isfinite(self._watched()) and (in_time := self._terms_in_time()):
            messages.warn(
                f"{messages.count(n_outside, 'prediction')} of {len(query.row):,} lie before the first or beyond the "
                f"last landmark of training ({self.landmarks_[0]:g} to {self.landmarks_[-1]:g}), where the "
                f"term in time {messages.some(in_time)} is extrapolated. Fit with landmarks that cover the times "
                "of prediction."
            )
        reach = times.max() - self._slack(query)
        n_late = int(np.sum(query.start + reach > self._last_followup))
        if len(query.row) and reach > self._watched():
            messages.warn(
                f"These predictions look {times.max():g} ahead, past the last training follow-up of a landmark, "
                f"at {self._watched():g}. The baseline hazard goes on at its recent rate; a longer horizon at "
                "fit would learn it."
            )
        elif n_late:
            messages.warn(
                f"{messages.count(n_late, 'prediction')} of {len(query.row):,} reach past the last training "
                f"follow-up, at time {self._last_followup:g}. There the baseline hazard goes on at its recent rate."
            )
