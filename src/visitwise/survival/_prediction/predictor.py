"""Ask any fitted predictor for risks, through the Pipelines and searches around it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.unwrap import Unwrapped, unwrap
from visitwise._numerics.arrays import FloatArray, batches
from visitwise._numerics.times import time_slack
from visitwise._tables import messages
from visitwise._tables.columns import (
    Column,
    as_frame,
    get_column,
    read_ids,
    read_values,
)
from visitwise._tables.rows import take_rows
from visitwise.survival._data.cohort import History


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

    def cumulative_hazards(self, history: History, times: FloatArray) -> FloatArray:
        """Ask one of the package's own predictors for each cause's, (n_subjects, n_times, n_causes)."""
        query, _ = self.final._at_landmark(self._prepare(history), history.landmark, None)
        parts = batches(np.full(len(query.row), len(times) + 20), 1_000_000)
        queries = (query._replace(row=query.row[part], start=query.start[part]) for part in parts)
        return np.concatenate([self.final._cumulative_hazards(part, times) for part in queries])

    def restricted_means(self, history: History, horizon: float) -> pd.Series:
        """Predict the event-free time within the horizon for the subjects of a history."""
        if len(history.ids) == 0:
            return pd.Series(np.zeros(0), index=history.ids, name="restricted_mean")
        X = self._prepare(history)
        return self.final.predict_restricted_mean(X, landmark=history.landmark, horizon=horizon)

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
        if not (same_ids and _same_times(times, history.table.time[history.table_rows])):
            argument, seen, given = (
                ("time_col", time_col, history.cohort.time_col)
                if same_ids
                else ("id_col", id_col, history.ids.name)
            )
            raise ValueError(
                f"The column {seen!r} that reaches {type(self.final).__name__} differs from the column "
                f"{given!r} of X, which {argument} names here. {messages.PIPELINE_HINT}"
            )


def _same_times(seen: Any, given: FloatArray) -> bool:
    return bool(np.abs(seen - given).max() <= 10 * time_slack(0.0, np.abs(given).max()))
