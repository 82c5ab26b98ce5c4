"""The one route from a table to a prediction, through any Pipelines and searches around the predictor."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from visitwise._base.estimator import VisitEstimator
from visitwise._base.unwrap import own_key_columns, own_setting, unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.times import time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_frame, get_column, read_values
from visitwise._tables.rows import take_rows, without_columns
from visitwise._tables.units import is_duration, read_time, units_of, warn_if_days_are_assumed
from visitwise._tables.visits import VisitTable, read_columns, read_visits
from visitwise.survival._data.cohort import Cohort, History, read_horizon
from visitwise.survival._prediction.partitions import is_dask_frame, risks_by_partition
from visitwise.survival._prediction.provenance import EACH_OWN, with_window
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.survival._shift.problems import changed_units, find_problems, warn_about
from visitwise.trajectories._forecaster import NO_MARKERS

Keys = tuple[Hashable, Hashable]


@dataclass(frozen=True)
class Predictor:
    """The estimator that gives the risks, the transformers before it, and its record if it is one of the package's."""

    steps: tuple[Any, ...]
    final: Any
    record: FitRecord | None

    @classmethod
    def unwrap(cls, estimator: Any) -> "Predictor":
        """Open pipelines, searches and frozen estimators, and check that what they hold gives risks."""
        steps, final = unwrap(estimator)
        if not hasattr(final, "predict_risk"):
            raise TypeError(
                f"{type(final).__name__} has no predict_risk(X, landmark=, horizon=). Use "
                "LandmarkSurvivalPredictor, or wrap a survival learner in StackedLandmarkPredictor."
            )
        if not isinstance(final, VisitEstimator):
            return cls(steps, final, None)
        check_is_fitted(final)
        return cls(steps, final, final._fit_record)

    @property
    def fitted(self) -> FitRecord:
        """The record, for what only the package's own predictors can do."""
        if self.record is None:
            raise TypeError(
                f"estimator must be or end in a survival predictor; got {type(self.final).__name__}."
            )
        return self.record

    def time_unit(self, X: Any) -> str | None:
        """Give the unit in which durations are read: X's own, or else that of training."""
        name = own_setting(self.final, "time_col", "time")
        return units_of(X).get(name) or own_setting(self.final, "time_unit")

    def read_horizon(self, horizon: Any, X: Any) -> float:
        """Read a horizon, which by default is the predictor's."""
        return read_horizon(
            own_setting(self.final, "horizon") if horizon is None else horizon, self.time_unit(X)
        )

    def read(self, X: Any, y: Any, keys: Keys | None = None, **options: Any) -> Cohort:
        """Read the ids, the times and y. By default the `keys` are the predictor's own."""
        if keys is None and not (self.steps or self.fitted.steps):
            X = self._named(as_frame(X), X)
        return Cohort.read(X, y, *self._keys(X, keys), estimator=self.final, **options)

    def at_landmark(
        self,
        answer: Callable[[History], Any],
        X: Any,
        y: Any = None,
        *,
        landmark: Any,
        keys: Keys | None = None,
        follow: float = 0.0,
    ) -> Any:
        """Read X, cut it at the landmark or so long after it, and give the `answer` for that history, by id."""
        if is_dask_frame(X):
            keys = own_key_columns(self.final, [*X.columns, X.index.name], *self._keys(X, keys))
            of_part = partial(self.at_landmark, answer, landmark=landmark, keys=keys, follow=follow)
            return risks_by_partition(of_part, X, y, keys[0])
        cohort = self.read(X, y, keys, need_y=False)
        landmark = cohort.read_landmark(landmark)
        if self.record is not None:
            cohort = cohort.aligned(landmark, self.record.horizon)
        return answer(replace(cohort.history(landmark, until=landmark + follow), is_new=True))

    def predict_risk(
        self, X: Any, y: Any, landmark: Any, horizon: Any, along_visits: bool, keys: Keys | None = None
    ) -> pd.Series:
        """Serve the function and the method of this name. The method, which gives no `keys`, is not asked again."""
        given, horizon = [landmark, horizon], self.read_horizon(horizon, X)

        def answer(history: History) -> pd.Series:
            cohort = history.cohort
            if any(map(is_duration, given)):
                warn_if_days_are_assumed(given, get_column(cohort.frame, cohort.time_col), cohort.table.unit)
            ask = self.risk_curves if keys else self._own_curves
            risks = ask(history, np.array([horizon]), along_visits)
            return pd.Series(risks[:, 0], index=history.ids, name="risk")

        risks = self.at_landmark(answer, X, y, landmark=landmark, keys=keys, follow=horizon * along_visits)
        own = isinstance(landmark, str | pd.Series)
        if risks.empty and y is None:
            messages.warn(
                f"Nobody has entered and has a row by {'their landmark' if own else f'the landmark {landmark}'}, so "
                "there are no risks. If first results come some hours after the origin, ask at a later landmark."
            )
        made_at = EACH_OWN if own else read_time(landmark, "landmark", self.time_unit(X))
        return with_window(risks, made_at, horizon, own_setting(self.final, "cause"))

    def risks(self, history: History, horizon: float) -> FloatArray:
        """Predict for the subjects of a history."""
        return self.risk_curves(history, np.array([horizon]))[:, 0]

    def risk_curves(self, history: History, times: FloatArray, along_visits: bool = False) -> FloatArray:
        """Predict the risks within several times since the landmark, (n_subjects, n_times)."""
        # A user's subclass with a predict_risk of its own is asked like any other library's predictor.
        if self.record is not None and self.final.predict_risk.__module__.startswith("visitwise."):
            return self._own_curves(history, times, along_visits)
        if len(history.ids) == 0:
            return np.zeros((0, len(times)))
        if np.ndim(history.landmark):  # it knows of one landmark only
            risks = np.empty((len(history.ids), len(times)))
            for landmark in np.unique(history.landmark).tolist():
                own = history.landmark == landmark
                risks[own] = self.risk_curves(history.of_subjects(own, landmark), times, along_visits)
            return risks
        X = self._rows(history, self.steps)
        options = {"along_visits": True} if along_visits else {}
        asked = partial(self.final.predict_risk, X, landmark=history.landmark, **options)
        return np.column_stack([self._checked(asked(horizon=time), history) for time in times.tolist()])

    def query(self, history: History, along_visits: bool = False) -> Query:
        """Read the columns that the predictor uses, in the rows of a history alone."""
        record, cohort, keys = self.fitted, history.cohort, history.table
        start = np.full(len(history.ids), history.landmark, dtype=float)
        if len(start) == 0:
            return Query(NO_MARKERS.forecaster(keys), history.rows, start)
        steps = self.steps + record.steps
        if steps or history.sources or (keys.ids.name, cohort.time_col) != (record.id_col, record.time_col):
            rows = self._rows(history, steps)
            frame, keys = self._named(as_frame(rows), rows), replace(keys, user_rows=history.table_rows)
        else:
            frame = self._named(cohort.frame, cohort.X)
        table = read_columns(keys, frame, record.columns).aligned_by_subject(start, cohort.table.precision)
        if history.is_new:
            self.warn_if_shifted(table, frame, cohort.table, cohort.X)
        row = np.maximum(table.last_row_by(start), table.first_rows)
        return Query(record.process.forecaster(table), row, start, along_visits)

    def frame(self, X: Any) -> pd.DataFrame:
        """Give all of X as it reaches the predictor."""
        X = through(self.steps + self.fitted.steps, X)
        return self._named(as_frame(X), X)

    def read_all(self, X: Any, others: Sequence[Column] = ()) -> tuple[pd.DataFrame, VisitTable]:
        """Read every row, for predictions from each, and check it against training."""
        record, frame = self.fitted, self.frame(X)
        table = read_visits(frame, [*record.columns, *others], id_col=record.id_col, time_col=record.time_col)
        self.warn_if_shifted(table, frame, table, X)
        return frame, table

    def warn_if_shifted(self, table: VisitTable, frame: pd.DataFrame, uncut: VisitTable, X: Any) -> None:
        """Compare the `table` that was read from a `frame` with training's. `uncut` has the times of all of X."""
        record = self.fitted
        if record.summary is not None:
            problems = find_problems(record.summary, table, frame, uncut, record.time_col)
            warn_about(problems | changed_units(record.units, units_of(X)))

    def _own_curves(self, history: History, times: FloatArray, along_visits: bool) -> FloatArray:
        record = self.fitted
        if along_visits and np.isfinite(record.hazard.watched):
            raise ValueError(
                "along_visits needs a hazard in calendar time: a LandmarkSurvivalPredictor whose method is "
                "'expected-hazard' or 'partial-likelihood'."
            )
        query = self.query(history, along_visits)
        record.warn_if_beyond(query, times)
        return record.risks(query, times)

    def _named(self, frame: pd.DataFrame, X: Any) -> pd.DataFrame:
        return self.fitted.input_columns.name(frame, X, type(self.final).__name__)

    def _keys(self, X: Any, given: Keys | None) -> Keys:
        """Give X's key columns. Unless they are `given` they are the predictor's, or the usual ones if steps rename."""
        if given is not None:
            return given
        record, columns = self.fitted, getattr(X, "column_names", getattr(X, "columns", ()))
        id_col, time_col = (
            usual if (self.steps or record.steps) and own not in columns and usual in columns else own
            for own, usual in [(record.id_col, "id"), (record.time_col, "time")]
        )
        return id_col, time_col

    def _checked(self, risk: Any, history: History) -> FloatArray:
        if not isinstance(risk, pd.Series):
            raise TypeError(
                f"{type(self.final).__name__}.predict_risk must return a pandas Series indexed by subject "
                f"id; got {type(risk).__name__}."
            )
        risk = risk if risk.index.equals(history.ids) else risk.reindex(history.ids)
        values = risk.to_numpy(dtype=float, na_value=np.nan)
        if (missing := np.isnan(values)).any():
            raise ValueError(
                f"{type(self.final).__name__} gave no risk (NaN) at landmark {history.landmark:.10g} for "
                f"{messages.subjects(history.ids[missing])}. It must give one for each id that it is shown."
            )
        return values

    def _rows(self, history: History, steps: tuple[Any, ...]) -> Any:
        """Pass the history's rows, as the user's kind of table, through some steps."""
        before = take_rows(history.cohort.X, history.rows, history.sources)
        X = through(steps, before)
        given = (history.ids.name, history.cohort.time_col)
        wanted = (own_setting(self.final, "id_col", given[0]), own_setting(self.final, "time_col", given[1]))
        if steps or wanted != given:
            self._check_keys(X, history, *wanted)
        if steps and self.record is not None:
            self._check_paths(before, X, history)
        return X

    def _check_paths(self, before: Any, after: Any, history: History) -> None:
        """Make sure that the steps leave the states and counts as they were: scores take them for the outcome."""
        table = history.table
        for column in [column for column in self.fitted.columns if column.role]:
            given, seen = (
                pd.Series(
                    read_values(get_column(frame, column.name), column, lambda _: table.ids), dtype=object
                )
                for frame in (as_frame(before), self._named(as_frame(after), after))
            )
            if (differs := (given != seen) & (given.notna() | seen.notna())).any():
                raise ValueError(
                    f"The steps before {type(self.final).__name__} alter the column of {column.role}s {column.name!r} "
                    f"in {table.describe(history.table_rows[differs])}. Pass it through unchanged."
                )

    def _check_keys(self, X: Any, history: History, id_col: Hashable, time_col: Hashable) -> None:
        """Make sure that the final estimator sees the ids and times by which X was cut."""
        frame = as_frame(X)
        names: Any = (
            self.record.input_columns.names if self.record else getattr(self.final, "feature_names_in_", None)
        )
        if not hasattr(X, "columns") and id_col not in frame.columns and np.shape(names) == frame.shape[1:]:
            frame = frame.set_axis(names, axis=1)
        if len(frame) != len(history.rows):
            raise ValueError(
                f"The steps before {type(self.final).__name__} turned {len(history.rows):,} rows into "
                f"{len(frame):,}. They must keep every row. {messages.PIPELINE_HINT}"
            )
        seen = read_visits(frame, id_col=id_col, time_col=time_col, merge=False)
        given = history.table
        same_ids = seen.ids.tolist() == given.ids.tolist()
        same_ids = same_ids and np.array_equal(
            seen.subject[seen.user_rows], given.subject[history.table_rows]
        )
        moved = np.abs(seen.time[seen.user_rows] - given.time[history.table_rows]).max()
        if not same_ids or moved > 10 * time_slack(0.0, np.abs(given.time).max()):
            argument, name = (
                ("time_col", history.cohort.time_col) if same_ids else ("id_col", history.ids.name)
            )
            raise ValueError(
                f"The column {time_col if same_ids else id_col!r} that reaches {type(self.final).__name__} differs "
                f"from the column {name!r} of X, which {argument} names here. {messages.PIPELINE_HINT}"
            )


def through(steps: tuple[Any, ...], X: Any) -> Any:
    """Pass X through fitted steps. They would refuse a column that training lacked, such as one of landmarks."""
    if steps and hasattr(X, "columns") and hasattr(steps[0], "feature_names_in_"):
        X = without_columns(X, as_frame(X).columns.difference(steps[0].feature_names_in_).tolist())
    for step in steps:
        X = step.transform(X)
    return X
