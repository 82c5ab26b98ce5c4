"""What a survival predictor reads and checks before it fits, and its first stage."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from visitwise._base.key_checks import warn_if_one_subject, warn_if_rescaled
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.times import precision, snap
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column
from visitwise._tables.design import Design
from visitwise._tables.outcomes import Outcomes, read_cause, read_subject_outcomes
from visitwise._tables.subject_weights import as_counts, read_subject_weights
from visitwise._tables.units import read_times, warn_if_days_are_assumed
from visitwise._tables.visits import VisitTable, merge_repeats, read_visits, require_values, strictest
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
from visitwise.trajectories._forecaster import NO_MARKERS, Forecaster
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._specification import MarkerSettings, Specification

# A label may have this many levels, and more if it has two subjects for each.
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Settings(MarkerSettings):
    """The arguments that every predictor's fit takes."""

    horizon: Any
    landmarks: Any
    entry: Any
    cause: int | None


class Sample(NamedTuple):
    """X, y and the weights as they were given: repeated visits are not merged, and any value may be missing."""

    frame: pd.DataFrame
    y: Any
    table: VisitTable
    outcomes: Outcomes
    weights: FloatArray

    @classmethod
    def read(
        cls, settings: Settings, frame: pd.DataFrame, y: Any, sample_weight: Any, columns: Sequence[Column]
    ) -> "Sample":
        """Read some columns, and the one that `entry` names."""
        lenient = [
            column._replace(allow_missing=True) for column in [*columns, *entry_columns(settings.entry)]
        ]
        table = read_visits(frame, lenient, id_col=settings.id_col, time_col=settings.time_col, merge=False)
        warn_if_one_subject(table)
        outcomes = read_subject_outcomes(y, frame, table)
        warn_if_rescaled(table, settings.time_col, outcomes.time)
        return cls(frame, y, table, outcomes, read_subject_weights(sample_weight, table))


class FittedMarkers(NamedTuple):
    """The fitted trajectories, their forecasts for the training table, and each subject's influence on them."""

    trajectory: TrajectoryModel | None
    forecaster: Forecaster
    influence: FloatArray


@dataclass(frozen=True)
class Training:
    """The checked training data, with an outcome, an entry and a positive weight for each subject.

    `sample` has every subject and visit, those after follow-up included. `cause` is 0 if none is of interest.
    """

    settings: Settings
    sample: Sample
    table: VisitTable
    outcomes: Outcomes
    entry: FloatArray
    weights: FloatArray
    horizon: float
    landmarks: FloatArray
    cause: int

    @classmethod
    def of(
        cls,
        settings: Settings,
        sample: Sample,
        columns: Sequence[Column],
        held: Sequence[Column] = (),
        screened: Collection[Hashable] = (),
    ) -> "Training":
        """Check a sample's `columns`, and those that are `held` from entry on even if they have gaps.

        The `screened` ones are already known to be no leaks.
        """
        if settings.horizon is None:
            raise ValueError(
                "horizon must be given before fit: how far ahead to predict, in the unit of time."
            )
        horizon = read_horizon(settings.horizon, sample.table.unit)
        time = get_column(sample.frame, settings.time_col)
        warn_if_days_are_assumed([settings.horizon, settings.landmarks], time, sample.table.unit)
        wanted = strictest([*columns, *entry_columns(settings.entry), *held])
        whole = replace(sample.table, columns={own.name: sample.table.columns[own.name] for own in wanted})
        whole = require_values(merge_repeats(whole, wanted), wanted)

        given = (
            np.zeros(0)
            if settings.landmarks is None
            else read_times(settings.landmarks, "landmarks", whole.unit)
        )
        outcomes = align_outcomes(sample.outcomes, given, horizon)
        share = precision(sample.outcomes.time)
        table = whole.aligned(np.r_[given, outcomes.time], share)
        entry = read_entry(settings.entry, table)
        if settings.entry is not None:
            entry = snap(
                entry, np.r_[given, outcomes.time, table.time], max(share, precision(entry, table.time))
            )
            known = {own.name for own in wanted if not own.allow_missing} | {own.name for own in held}
            table = with_rows_at_entry(table, entry, known, settings.time_col)
        counted = sample.weights > 0
        table, outcomes = within_followup(table.of_subjects(counted), outcomes[counted])
        kept = whole.ids.get_indexer(table.ids)
        entry, weights = entry[kept], sample.weights[kept]

        if settings.cause is None and any(column.role for column in columns):
            # States and counts need no final event, and no choice among several.
            cause = int(outcomes.code.max() == 1)
        else:
            cause = read_cause(settings.cause, outcomes.code, y=sample.y)
            _check_events(table, outcomes, cause, named=bool(settings.cause))
        _warn_if_never_at_risk(table, outcomes, entry, given=settings.entry is not None)
        unscreened = [name for name in table.columns if name != settings.time_col and name not in screened]
        check_leaks(table, outcomes, unscreened, settings.markers)
        landmarks = choose_landmarks(settings.landmarks, table, outcomes, entry, as_counts(weights), horizon)
        return cls(
            settings, sample._replace(table=whole), table, outcomes, entry, weights, horizon, landmarks, cause
        )

    @classmethod
    def read(
        cls,
        settings: Settings,
        frame: pd.DataFrame,
        y: Any,
        sample_weight: Any,
        spec: Specification,
        held: Sequence[Column] = (),
        paths: Sequence[Column] = (),
    ) -> "Training":
        """Read and check the columns of a specification, some that are `held`, and those of states and counts."""
        columns = spec.columns + spec.covariates.columns
        sample = Sample.read(settings, frame, y, sample_weight, [*columns, *held, *paths])
        for column in [*columns, *held]:
            _refuse_labels_of_subjects(column, sample.table)
        return cls.of(
            replace(settings, markers=spec.markers),
            sample,
            [*columns, *paths],
            held,
            [column.name for column in paths],
        )

    def learn_covariates(self, spec: Specification, time: FloatArray | None = None) -> Design:
        """Learn the covariates' levels and knots over the visits, or with another `time` for each."""
        values = spec.covariates.values(self.table, after=True)
        if time is not None and spec.covariates.time_alias is not None:
            values[spec.covariates.time_alias] = time
        return Design.learn(spec.covariates, values, intercept=False, allow_constant=spec.penalised)

    def with_counts(self) -> "Training":
        """Scale the weights so that each event counts about once, as a learner's shrinkage supposes."""
        return replace(self, weights=as_counts(self.weights, self.outcomes.code == self.cause))

    def weights_of(self, intervals: Intervals) -> FloatArray:
        """Give each interval its subject's weight."""
        return self.weights[self.table.subject[intervals.row]]

    def at_landmarks(self, n_horizons: int = 1) -> Intervals:
        """Follow those at risk at each landmark."""
        share = precision(self.sample.outcomes.time)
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

    def fit_trajectories(self, spec: Specification, memory: Any, *, inference: bool = True) -> FittedMarkers:
        """Fit the markers' process. Without `inference` it has no standard errors."""
        if not spec.markers:
            return FittedMarkers(
                None, NO_MARKERS.forecaster(self.table), np.zeros((self.table.n_subjects, 0))
            )
        model = TrajectoryModel(
            list(spec.markers),
            covariates=self.settings.covariates if spec.covariates.variables else None,
            process=clone(spec.process),
            id_col=self.settings.id_col,
            time_col=self.settings.time_col,
        )
        influence = model._fit_table(
            self.sample.frame, self.table, spec, self.weights, memory, inference=inference
        )
        return FittedMarkers(model._without_hashes(), model._process.forecaster(self.table), influence)

    def _with_events(self, intervals: Intervals, where: str) -> Intervals:
        if self.cause not in intervals.causes:
            raise ValueError(
                f"No event falls {where}, so there are no events to fit. Check that horizon, landmarks and y's "
                "times are in the unit of the time column."
            )
        return intervals


def _refuse_labels_of_subjects(column: Column, table: VisitTable) -> None:
    values = table.columns[column.name]
    if column.kind == "label" or isinstance(values, pd.Categorical):
        n_levels = pd.Series(values).nunique()
        if n_levels > max(_MOST_LEVELS, table.n_subjects / 2):
            raise ValueError(
                f"Column {column.name!r} has {n_levels:,} labels for {table.n_subjects:,} subjects, as an id or free "
                "text would, and each would get a term or a baseline. Leave it out, or merge its labels into groups."
            )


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
