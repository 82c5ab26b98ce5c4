"""A user's table and outcomes, and what is known of them at a landmark."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.unwrap import own_key_columns, own_setting
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.times import merge_ties, precision, snap, time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column, as_frame, get_column, read_values
from visitwise._tables.followup import read_bound
from visitwise._tables.outcomes import Outcomes, read_subject_outcomes
from visitwise._tables.subject_weights import read_subject_weights
from visitwise._tables.units import read_time, read_times, unit_length
from visitwise._tables.visits import VisitTable, read_visits


def read_horizon(horizon: Any, unit: str | None = None) -> float:
    """Read the length of a prediction window."""
    length = read_time(horizon, "horizon", unit)
    if length <= 0:
        raise ValueError(f"horizon is the time from the landmark on, and must be positive; got {horizon!r}.")
    return length


def read_landmarks(landmarks: Any, unit: str | None = None) -> FloatArray:
    """Read one landmark or several, in the order given."""
    times = read_times(landmarks, "landmarks", unit)
    if len(np.unique(times)) < len(times):
        raise ValueError(f"landmarks must hold each time once; got [{messages.some(times, 10)}].")
    return times


def entry_columns(entry: Any) -> list[Column]:
    """List the column that `entry` names, if it is no number."""
    return [Column(entry)] if isinstance(entry, str) else []


def read_entry(entry: Any, table: VisitTable) -> FloatArray:
    """Give the time from which each subject is at risk. By default it is their first visit."""
    return table.time[table.first_rows] if entry is None else read_bound(table, entry, "entry")


def align_outcomes(outcomes: Outcomes, landmarks: Any, horizon: float, until: float = np.inf) -> Outcomes:
    """Make the times that differ by rounding from each other, from a landmark or from its horizon equal to it.

    Times after `until` are left as they are.
    """
    time = outcomes.time.copy()
    share = precision(time)
    near = np.flatnonzero(time <= until)
    merged = merge_ties(time[near], magnitude=np.abs(time).max(initial=0, where=np.isfinite(time)))
    time[near] = snap(snap(merged, np.add(landmarks, horizon), share), landmarks, share)
    return replace(outcomes, time=time)


def at_risk(
    entry: FloatArray, end: FloatArray, landmark: Any, weights: FloatArray | None = None
) -> BoolArray:
    """Mark the subjects who were seen by the landmark and followed beyond it, rounding apart.

    A subject whose sampling weight is 0 stands for nobody, and is never at risk.
    """
    entered, ended = (times <= landmark + precision(times) * abs(landmark) for times in (entry, end))
    return entered & ~ended if weights is None else entered & ~ended & (weights > 0)


def _first_seen(frame: pd.DataFrame, table: VisitTable, state_col: Hashable | None) -> FloatArray:
    """Give the time of each subject's first row, or first known state. A later row's state is not even checked."""
    if state_col is None:
        return table.time[table.first_rows]
    codes, labels = pd.factorize(get_column(frame, state_col, "state_col"))
    known = np.array([*(bool(str(label).strip()) for label in labels), False])[codes]
    time = np.full(table.n_rows, np.inf)
    time[table.user_rows[known]] = table.time[table.user_rows[known]]
    return np.minimum.reduceat(time, table.first_rows)


@dataclass(frozen=True)
class Cohort:
    """A user's table as it came, with its key columns and its subjects' outcomes read once."""

    X: Any
    frame: pd.DataFrame
    table: VisitTable
    outcomes: Outcomes
    time_col: Hashable
    entry: FloatArray  # from when each subject is both enrolled and seen
    weights: FloatArray | None = None  # each subject's sampling weight

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        id_col: Hashable,
        time_col: Hashable,
        *,
        need_y: bool = True,
        estimator: Any = None,
        entry: Any = None,
        sample_weight: Any = None,
    ) -> "Cohort":
        """Check the keys and `y`. Where `y` is optional and absent, nobody's follow-up ends.

        A default key that X lacks gives way to the `estimator`'s own, and nobody is at risk before `entry`, which
        by default is the estimator's too.
        """
        frame = as_frame(X)
        id_col, time_col = own_key_columns(estimator, frame.columns, id_col, time_col)
        entry = own_setting(estimator, "entry") if entry is None else entry
        table = read_visits(frame, entry_columns(entry), id_col=id_col, time_col=time_col)
        if table.unit is None and (unit := own_setting(estimator, "time_unit")):
            table = replace(table, unit=unit)
        if y is None and not need_y:
            outcomes = Outcomes(np.zeros(table.n_subjects, dtype=int), np.full(table.n_subjects, np.inf))
        else:
            outcomes = read_subject_outcomes(y, frame, table)
        seen = _first_seen(frame, table, own_setting(estimator, "state_col"))
        weights = None if sample_weight is None else read_subject_weights(sample_weight, table)
        return cls(X, frame, table, outcomes, time_col, np.maximum(seen, read_entry(entry, table)), weights)

    def at_risk(self, landmark: Any) -> BoolArray:
        """Mark the subjects who were seen by the landmark and followed beyond it."""
        return at_risk(self.entry, self.outcomes.time, landmark, self.weights)

    def read_landmark(self, landmark: Any) -> Any:
        """Read a time, or each subject's own: from a column that it names, or from a Series by id."""
        table = self.table
        if isinstance(landmark, str):
            given = get_column(self.frame, landmark, "landmark")
            subject = table.subject[table.user_rows]
        elif isinstance(landmark, pd.Series):
            given = landmark[landmark.index.isin(table.ids)]
            subject = table.ids.get_indexer(given.index)
        else:
            return read_time(landmark, "landmark", table.unit)
        given = given / unit_length(table.unit) if given.dtype.kind == "m" else given
        values: Any = read_values(
            given, Column(given.name or "landmark"), lambda marked: table.ids[subject[marked]]
        )
        where = f"column {landmark!r}" if isinstance(landmark, str) else "the Series"
        times = np.full(table.n_subjects, np.nan)
        times[subject] = values
        if (missing := np.isnan(times)).any():
            raise ValueError(
                f"There is no landmark in {where} for {messages.subjects(table.ids[missing])}. Give each subject one, "
                "in a column of X or in a Series that is indexed by id, or leave their rows out of X."
            )
        if (differs := values != times[subject]).any():
            raise ValueError(
                f"The landmark in {where} differs between the rows of {messages.subjects(table.ids[subject[differs]])}"
                ". Give each subject one; predict gives a risk from every row's own time."
            )
        return times

    def aligned(self, landmark: Any, horizon: float) -> "Cohort":
        """Move onto a landmark the entries that follow it by rounding alone. `horizon` gives 0 a scale too."""
        late = self.entry > landmark + np.maximum(self.table.slack(landmark), time_slack(horizon, 0.0))
        return replace(self, entry=np.where(late, self.entry, np.minimum(self.entry, landmark)))

    def history(self, landmark: Any, *, until: Any = None) -> "History":
        """Cut out the rows of those at risk, up to a landmark, which may be each subject's own, or `until` later."""
        table = self.table
        followed = self.at_risk(landmark)
        keep = followed[table.subject] & table.by(landmark if until is None else until)
        keep[table.first_rows] = followed
        rows = np.flatnonzero(keep[table.user_rows])
        own = landmark[followed] if np.ndim(landmark) else landmark
        return History(self, own, rows, table if keep.all() else table.select(keep))


@dataclass(frozen=True)
class History:
    """What is known at a landmark: some `rows` of a cohort's X, and their `table`.

    The columns in `sources` take their values from other rows, as in a permutation. A user's call for
    predictions `is_new`, and is compared with training.
    """

    cohort: Cohort
    landmark: Any  # a time, or one for each of `ids`
    rows: IntArray
    table: VisitTable
    sources: Mapping[Hashable, IntArray] | None = None
    is_new: bool = False

    def of_subjects(self, keep: BoolArray, landmark: float) -> "History":
        """Keep the subjects who share a landmark."""
        table = self.table.of_subjects(keep)
        return History(self.cohort, landmark, np.flatnonzero(table.user_rows >= 0), table)

    @property
    def ids(self) -> pd.Index:
        """The subjects at risk."""
        return self.table.ids

    @property
    def table_rows(self) -> IntArray:
        """The row of `table` that stands for each of `rows`."""
        return self.table.user_rows[self.rows]
