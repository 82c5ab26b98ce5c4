"""Risks at a landmark from any fitted predictor, however it is wrapped."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.unwrap import Unwrapped, unwrap
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.evaluation.censoring import window_end
from visitwise.tables import messages
from visitwise.tables.columns import (
    Column,
    as_frame,
    get_column,
    read_ids,
    read_time,
    read_times,
    read_values,
)
from visitwise.tables.outcomes import Outcomes, read_subject_outcomes
from visitwise.tables.rows import take_rows
from visitwise.tables.visits import VisitTable, read_visits


def predict_risk(
    estimator: Any,
    X: Any,
    *,
    landmark: float,
    horizon: float | None = None,
    y: Any = None,
    along_visits: bool = False,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
) -> pd.Series:
    """Predict each subject's risk of the event within a horizon, given no event by a landmark.

    Pipelines and searches do not forward a predictor's own ``predict_risk``; this function reaches it
    through them. `X` is cut at the landmark first, so no step can look ahead.

    Parameters
    ----------
    estimator : fitted estimator
        A survival predictor, alone or inside any nesting of pipelines, searches and ``FrozenEstimator``.
    X : DataFrame or array-like
        The visit table.
    landmark : float
        The time of the prediction.
    horizon : float, optional
        The length of the window after the landmark; by default the predictor's own.
    y : array-like, optional
        The outcomes. With them, subjects whose follow-up ended by the landmark are left out.
    along_visits : bool, default=False
        Let the visits inside the window update the hazard. The result describes the path that a subject
        took, and is no forecast.
    id_col, time_col : str or int, default="id" and "time"
        The key columns of `X`.

    Returns
    -------
    Series
        The risks of the subjects seen by the landmark, by sorted id.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from visitwise import LandmarkSurvivalPredictor, predict_risk
    >>> from visitwise.datasets import load_pbc
    >>> X, y = load_pbc(return_X_y=True)
    >>> model = make_pipeline(LandmarkSurvivalPredictor(["log_bili"], horizon=2)).fit(X, y)
    >>> len(predict_risk(model, X, y=y, landmark=5))
    202
    """
    predictor = Predictor.unwrap(estimator)
    landmark = read_time(landmark, "landmark")
    horizon = read_horizon(getattr(predictor.final, "horizon", None) if horizon is None else horizon)
    cohort = Cohort.read(X, y, id_col, time_col, need_y=False)
    history = cohort.history(landmark, until=window_end(landmark, horizon) if along_visits else landmark)
    options = {"along_visits": True} if along_visits else {}
    return pd.Series(predictor.risks(history, horizon, **options), index=history.ids, name="risk")


def read_horizon(horizon: Any) -> float:
    """Read the length of a prediction window."""
    length = read_time(horizon, "horizon")
    if length <= 0:
        raise ValueError(f"horizon is the time from the landmark on, and must be positive; got {horizon!r}.")
    return length


def read_landmarks(landmarks: Any) -> FloatArray:
    """Read one landmark or several, in the order given."""
    times = read_times(landmarks, "landmarks")
    if len(np.unique(times)) < len(times):
        raise ValueError(f"landmarks must hold each time once; got [{messages.some(times, 10)}].")
    return times


@dataclass(frozen=True)
class Cohort:
    """A user's table as it came, with its key columns and its subjects' outcomes read once."""

    X: Any
    frame: pd.DataFrame
    table: VisitTable
    outcomes: Outcomes
    time_col: Hashable

    @classmethod
    def read(cls, X: Any, y: Any, id_col: Hashable, time_col: Hashable, *, need_y: bool = True) -> "Cohort":
        """Check the keys and `y`. Where `y` is optional and absent, nobody's follow-up ends."""
        frame = as_frame(X)
        table = read_visits(frame, id_col=id_col, time_col=time_col)
        if y is None and not need_y:
            outcomes = Outcomes(np.zeros(table.n_subjects, dtype=int), np.full(table.n_subjects, np.inf))
        else:
            outcomes = read_subject_outcomes(y, frame, table)
        return cls(X, frame, table, outcomes, time_col)

    @property
    def entry(self) -> FloatArray:
        """The time of each subject's first visit."""
        return self.table.time[self.table.first_rows]

    def at_risk(self, landmark: float) -> BoolArray:
        """Mark the subjects who were seen by the landmark and followed beyond it."""
        return (self.entry <= landmark) & (self.outcomes.time > landmark)

    def history(self, landmark: float, *, until: float | None = None) -> "History":
        """Cut out the rows of those at risk, up to the landmark or `until` a later time."""
        table = self.table
        keep = self.at_risk(landmark)[table.subject] & (table.time <= (landmark if until is None else until))
        rows = np.flatnonzero(keep[table.user_rows])
        return History(self, landmark, rows, table.select(keep))


@dataclass(frozen=True)
class History:
    """What is known at a landmark: some `rows` of a cohort's X, and their `table`.

    The columns in `sources` take their values from other rows, as in a permutation.
    """

    cohort: Cohort
    landmark: float
    rows: IntArray
    table: VisitTable
    sources: Mapping[Hashable, IntArray] | None = None

    @property
    def ids(self) -> pd.Index:
        """The subjects at risk."""
        return self.table.ids

    @property
    def table_rows(self) -> IntArray:
        """The row of `table` that stands for each of `rows`."""
        return self.table.user_rows[self.rows]


class Predictor(Unwrapped):
    """The estimator that gives the risks, and the fitted transformers that come before it."""

    @classmethod
    def unwrap(cls, estimator: Any) -> "Predictor":
        """Open pipelines, searches and frozen estimators, and check that what they hold gives risks."""
        steps, final = unwrap(estimator)
        if not hasattr(final, "predict_risk"):
            raise TypeError(
                f"{type(final).__name__} has no predict_risk(X, landmark=, horizon=). Use "
                "LandmarkSurvivalPredictor, or wrap a survival learner in StackedLandmarkPredictor."
            )
        return cls(steps, final)

    def risks(self, history: History, horizon: float, **options: Any) -> FloatArray:
        """Predict for the subjects of a history."""
        if len(history.ids) == 0:
            return np.zeros(0)
        return self._ask(self._prepare(history), history, horizon, **options)

    def risk_curves(self, history: History, times: FloatArray) -> FloatArray:
        """Predict the risks within several times since the landmark, (n_subjects, n_times)."""
        if len(history.ids) == 0:
            return np.zeros((0, len(times)))
        X = self._prepare(history)
        if hasattr(self.final, "_risk_curves"):
            return self._align(self.final._risk_curves(X, history.landmark, times), history)
        return np.column_stack([self._ask(X, history, float(time)) for time in times])

    def _ask(self, X: Any, history: History, horizon: float, **options: Any) -> FloatArray:
        risk = self.final.predict_risk(X, landmark=history.landmark, horizon=horizon, **options)
        if not isinstance(risk, pd.Series):
            raise TypeError(
                f"{type(self.final).__name__}.predict_risk must return a pandas Series indexed by subject "
                f"id; got {type(risk).__name__}."
            )
        return self._align(risk, history)

    def _align(self, risk: Any, history: History) -> FloatArray:
        if not risk.index.equals(history.ids):
            risk = risk.reindex(history.ids)
        values = risk.to_numpy(dtype=float, na_value=np.nan)
        missing = np.isnan(values).reshape(len(values), -1).any(axis=1)
        if missing.any():
            raise ValueError(
                f"{type(self.final).__name__} gave no risk (NaN) at landmark {history.landmark:.10g} for "
                f"{messages.subjects(history.ids[missing])}. It must give one for each id that it is shown."
            )
        return values

    def _prepare(self, history: History) -> Any:
        X = self.transform(take_rows(history.cohort.X, history.rows, history.sources))
        given = (history.ids.name, history.cohort.time_col)
        wanted = (getattr(self.final, "id_col", given[0]), getattr(self.final, "time_col", given[1]))
        if self.steps or wanted != given:
            self._check_keys(X, history, *wanted)
        return X

    def _check_keys(self, X: Any, history: History, id_col: Hashable, time_col: Hashable) -> None:
        """Make sure that the final estimator sees the ids and times by which X was cut."""
        frame = as_frame(X)
        names = getattr(self.final, "feature_names_in_", ())
        if not hasattr(X, "columns") and id_col not in frame.columns and len(names) == frame.shape[1]:
            frame = frame.set_axis(names, axis=1)
        if len(frame) != len(history.rows):
            raise ValueError(
                f"The steps before {type(self.final).__name__} turned {len(history.rows):,} rows into "
                f"{len(frame):,}. They must keep every row. {messages.PIPELINE_HINT}"
            )
        subject = history.table.subject[history.table_rows]
        codes, ids = read_ids(frame, id_col)
        times = read_values(
            get_column(frame, time_col, "time_col"), Column(time_col), lambda marked: ids[codes[marked]]
        )
        same_ids = np.array_equal(codes, subject) and ids.tolist() == history.ids.tolist()
        if not (same_ids and np.array_equal(times, history.table.time[history.table_rows])):
            argument, seen, given = (
                ("time_col", time_col, history.cohort.time_col)
                if same_ids
                else ("id_col", id_col, history.ids.name)
            )
            raise ValueError(
                f"The column {seen!r} that reaches {type(self.final).__name__} differs from the column "
                f"{given!r} of X, which {argument} names here. {messages.PIPELINE_HINT}"
            )
