"""What a survival predictor reads and checks before it fits, and its first stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.times import precision, snap
from visitwise._tables import messages
from visitwise._tables.columns import Column, read_times
from visitwise._tables.design import Design
from visitwise._tables.outcomes import Outcomes, read_cause, read_subject_outcomes
from visitwise._tables.subject_weights import as_counts, read_subject_weights
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.cohort import align_outcomes, entry_columns, read_entry, read_horizon
from visitwise.survival._data.leaks import check_leaks
from visitwise.survival._data.risk_intervals import (
    Intervals,
    along_visits,
    choose_landmarks,
    stack_landmarks,
    with_rows_at_entry,
    within_followup,
)
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._specification import Specification


@dataclass(frozen=True)
class Training:
    """The checked training data, with an outcome, an entry and a positive weight for each subject.

    `hashed` is all of it, the rows after follow-up included.
    """

    frame: pd.DataFrame
    table: VisitTable
    outcomes: Outcomes
    entry: FloatArray
    weights: FloatArray
    specification: Specification
    covariates: Design
    horizon: float
    landmarks: FloatArray
    cause: int
    hashed: tuple[VisitTable, FloatArray]

    @classmethod
    def read(
        cls,
        estimator: Any,
        frame: pd.DataFrame,
        y: Any,
        sample_weight: Any,
        spec: Specification,
        others: Sequence[Column] = (),
    ) -> "Training":
        """Read a predictor's arguments against a table and its outcomes. `others` are further columns that it needs."""
        if estimator.horizon is None:
            raise ValueError(
                "horizon must be given before fit: how far ahead to predict, in the unit of time."
            )
        horizon = read_horizon(estimator.horizon)
        columns = [*spec.columns, *spec.covariates.columns, *entry_columns(estimator.entry), *others]
        whole = estimator._read_visits(frame, columns)
        all_outcomes, weights = (
            read_subject_outcomes(y, frame, whole),
            read_subject_weights(sample_weight, whole),
        )

        given = np.zeros(0) if estimator.landmarks is None else read_times(estimator.landmarks, "landmarks")
        outcomes, share = align_outcomes(all_outcomes, given, horizon), precision(all_outcomes.time)
        table = whole.aligned(np.r_[given, outcomes.time], share)
        entry = read_entry(estimator.entry, table)
        if estimator.entry is not None:
            entry = snap(
                entry, np.r_[given, outcomes.time, table.time], max(share, precision(entry, table.time))
            )
            held = {column.name for column in columns if not column.allow_missing or column in others}
            table = with_rows_at_entry(table, entry, held, estimator.time_col)
        table, outcomes = within_followup(table.of_subjects(weights > 0), outcomes[weights > 0])
        kept = whole.ids.get_indexer(table.ids)
        entry, weights = entry[kept], weights[kept]

        cause = read_cause(estimator.cause, outcomes.code, y=y)
        _check_events(table, outcomes, cause, named=bool(estimator.cause))
        _warn_if_never_at_risk(table, outcomes, entry, given=estimator.entry is not None)
        check_leaks(table, outcomes, spec.markers, estimator.time_col)
        landmarks = choose_landmarks(estimator.landmarks, table, outcomes, entry, as_counts(weights), horizon)
        values = spec.covariates.values(table, after=True)
        covariates = Design.learn(spec.covariates, values, intercept=False, allow_constant=spec.penalised)
        hashed = whole, all_outcomes.time
        return cls(
            frame, table, outcomes, entry, weights, spec, covariates, horizon, landmarks, cause, hashed
        )

    def with_counts(self) -> "Training":
        """Scale the weights so that each event counts about once, as a learner's shrinkage supposes."""
        return replace(self, weights=as_counts(self.weights, self.outcomes.code == self.cause))

    def weights_of(self, intervals: Intervals) -> FloatArray:
        """Give each interval its subject's weight."""
        return self.weights[self.table.subject[intervals.row]]

    def at_landmarks(self, n_horizons: int = 1) -> Intervals:
        """Follow those at risk at each landmark."""
        share = precision(self.hashed[1])
        return stack_landmarks(
            self.table, self.outcomes, self.entry, self.landmarks, self.horizon, share, n_horizons
        )

    def stacked(self) -> Intervals:
        """Follow those at risk at each landmark for the horizon, within which there must be events."""
        return self._with_events(self.at_landmarks(), "within the horizon of a landmark")

    def along_visits(self) -> Intervals:
        """Follow each subject from one visit to the next."""
        return self._with_events(
            along_visits(self.table, self.outcomes, self.entry), "after its subject's first visit"
        )

    def fit_trajectories(
        self, estimator: Any, memory: Any, *, errors: bool = True
    ) -> tuple[TrajectoryModel, FloatArray]:
        """Give a predictor's fitted first stage, and with `errors` each subject's influence on its parameters."""
        spec, keys = self.specification, {"id_col": estimator.id_col, "time_col": estimator.time_col}
        covariates = estimator.covariates if spec.covariates.variables else None
        model = TrajectoryModel(
            list(spec.markers), covariates=covariates, process=clone(spec.process), **keys
        )
        influence = model._fit_table(self.frame, self.table, spec, self.weights, memory, errors=errors)
        return model._without_hashes(), influence

    def _with_events(self, intervals: Intervals, where: str) -> Intervals:
        if self.cause not in intervals.causes:
            raise ValueError(
                f"No event falls {where}, so there are no events to fit. Check that horizon, landmarks and y's "
                "times are in the unit of the time column."
            )
        return intervals


def _check_events(table: VisitTable, outcomes: Outcomes, cause: int, *, named: bool) -> None:
    if not (outcomes.code == cause).any():
        which = f" of cause {cause}" if named else ""
        raise ValueError(
            f"y has no events{which} among {messages.count(table.n_subjects, 'subject')}. Check that its "
            "first column is True, or the cause's code, for those who had the event."
        )


def _warn_if_never_at_risk(table: VisitTable, outcomes: Outcomes, entry: FloatArray, *, given: bool) -> None:
    unwatched = ((outcomes.code > 0) & (outcomes.time == entry)) | (outcomes.time < entry)
    if unwatched.any() and given:
        messages.warn(
            f"The follow-up of {messages.subjects(table.ids[unwatched])} ends by their entry, so they are never at "
            "risk and the hazard leaves them out. Give entry on the clock of the time column."
        )
    elif unwatched.any():
        messages.warn(
            f"The event of {messages.subjects(table.ids[unwatched])} is at their first visit, so they are never "
            "at risk and the hazard leaves them out. If it came later that day, move its time a little."
        )
