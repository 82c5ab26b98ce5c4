"""Turn event times or start-stop rows into one row per gap."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise.tables import messages
from visitwise.tables.columns import Column, read_time, read_values
from visitwise.tables.exports.ids import match_ids, read_export_ids, read_subjects
from visitwise.tables.exports.report import Report
from visitwise.tables.exports.source import Export
from visitwise.tables.exports.text import key
from visitwise.tables.outcomes import event_array


@dataclass
class _Periods:
    """Periods at risk. `row` is the row of the events that describes each at its start, or -1."""

    subject: IntArray
    start: FloatArray
    stop: FloatArray
    event: BoolArray
    row: IntArray

    def __getitem__(self, index: Any) -> "_Periods":
        return _Periods(*(getattr(self, field.name)[index] for field in fields(self)))

    def followed_by(self, other: "_Periods") -> "_Periods":
        """Put each of `other` after its subject's periods."""
        both = _Periods(*(np.r_[getattr(self, f.name), getattr(other, f.name)] for f in fields(self)))
        return both[np.argsort(both.subject, kind="stable")]

    @property
    def first(self) -> BoolArray:
        """Mark each subject's first period."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> BoolArray:
        """Mark each subject's last period."""
        return np.diff(self.subject, append=-1) != 0


def make_gap_table(
    events: Any,
    subjects: Any = None,
    *,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
    start_col: Hashable | None = None,
    event_col: Hashable | None = None,
    resume_col: Hashable | None = None,
    start_of_followup: Any = 0,
    end_of_followup: Any = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Turn event times or start-stop rows into one row per gap, for `GapTimeRegressor`.

    A gap is the time at risk from the start of follow-up, or from an event, to the next event or the end
    of follow-up. Breaks between periods at risk do not count.

    Parameters
    ----------
    events : DataFrame
        One row per event or, with `start_col`, one row per period at risk. A gap takes the other columns
        of its first period. Those of an event are known only once it has happened, so they go to the
        next gap, as ``previous_<name>``; without `subjects` they must be fixed for each subject.
    subjects : DataFrame, optional
        One row per subject, those without events included. Its columns are copied to their gaps.
    id_col : str, default="id"
        The subject, in both tables.
    time_col : str, default="time"
        The time of the event, or at which the period stops. A row without an event time enrols a
        subject who has no other.
    start_col : str, optional
        The time at which the period starts.
    event_col : str, optional
        1 or True where a row ends in an event. Without it, every event time is one.
    resume_col : str, optional
        For event times: when the subject is at risk again, such as the end of an episode. It may be
        missing for a last episode that outlasts the follow-up.
    start_of_followup : float or str, default=0
        When a subject's first gap starts, unless periods say so: a number, or a column of either table.
    end_of_followup : float or str, optional
        When follow-up ends, likewise. Event times need it, unless each subject's last row is a
        censoring. With periods it cuts them short, and adds the censored gap after a last event.

    Returns
    -------
    X : DataFrame
        ``id``, ``time`` (the gap's start), ``gap_number`` from 1, ``previous_gap``, ``previous_break``
        (the time not at risk since that gap; only with `start_col` or `resume_col`) and the covariates.
        The previous gap and break are 0 for a first gap.
    y : structured array
        Whether each gap ended in an event, and its length.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise import make_gap_table
    >>> attacks = pd.DataFrame({"id": [1, 1], "time": [30, 80], "recovered": [35, 82]})
    >>> children = pd.DataFrame({"id": [1, 2], "end": [100, 90], "drug": [0, 1]})
    >>> X, y = make_gap_table(attacks, children, resume_col="recovered", end_of_followup="end")
    >>> X
       id  time  gap_number  previous_gap  previous_break  drug
    0   1   0.0           1           0.0             0.0     0
    1   1  35.0           2          30.0             5.0     0
    2   1  82.0           3          45.0             2.0     0
    3   2   0.0           1           0.0             0.0     1
    >>> y.tolist()
    [(True, 30.0), (True, 45.0), (False, 18.0), (False, 90.0)]
    """
    if start_col is not None and (event_col is None or resume_col is not None):
        raise ValueError(
            "With start_col, give event_col too, and no resume_col: the periods show the breaks."
        )
    reader = _Reader(events, subjects, id_col)
    time = reader.numbers(time_col, "time_col", gaps=start_col is None)
    event = reader.timed(time) if event_col is None else reader.flags(event_col, time)
    begin = reader.bound(start_of_followup, "start_of_followup")
    end = None if end_of_followup is None else reader.bound(end_of_followup, "end_of_followup")
    if start_col is None:
        resume = time if resume_col is None else reader.numbers(resume_col, "resume_col", gaps=True)
        end = _follow_up_to(end, reader, time, event)
        periods = _between_events(reader, time, resume, event, begin, end)
    else:
        start = reader.numbers(start_col, "start_col")
        reader.refuse(
            (start < begin[reader.subject]) & (isinstance(start_of_followup, str) or begin.any()),
            "A period starts before start_of_followup in {}. Drop or shorten those periods.",
        )
        periods = _read_periods(reader, start, time, event, begin, end)
    periods = _cut(periods, end, reader.ids)

    gaps, length = _join(periods, reader.ids)
    number = np.arange(len(length)) - np.flatnonzero(gaps.first)[np.cumsum(gaps.first) - 1] + 1
    made = {"id": reader.ids[gaps.subject], "time": gaps.start, "gap_number": number}
    made["previous_gap"] = np.where(gaps.first, 0.0, np.roll(length, 1))
    if start_col is not None or resume_col is not None:
        made["previous_break"] = np.where(gaps.first, 0.0, gaps.start - np.roll(gaps.stop, 1))
    X = pd.DataFrame(made)
    for name, values in reader.covariates(gaps, of_periods=start_col is not None):
        if name in X.columns:
            raise ValueError(f"The gap table would have two columns named {name!r}. Rename or drop yours.")
        X[name] = values
    reader.report.warn("make_gap_table")
    return X, event_array(gaps.event, length)


class _Reader:
    """The two tables, linked by id."""

    def __init__(self, events: Any, subjects: Any, id_col: Hashable) -> None:
        self.report = Report()
        self.events = Export(events, "events", self.report)
        self.subjects = None if subjects is None else Export(subjects, "subjects", self.report)
        self.subject, self.ids = read_export_ids(self.events, self.events.take(id_col, "id_col"))
        if self.subjects is not None:
            id_column = self.subjects.take(id_col, "id_col")
            ids, self.subject_row = read_subjects(self.subjects, id_column, self.subjects.columns())
            position = match_ids(self.ids, ids, self.events, self.subjects)[self.subject]
            self.refuse(position < 0, "events has {} who are not in subjects. Add them there, or drop them.")
            self.subject, self.ids = position, ids

    def refuse(self, rows: BoolArray | IntArray, problem: str) -> None:
        """Raise an error about the marked rows of the events, if there are any."""
        if len(subject := self.subject[rows]):
            raise ValueError(problem.replace("{}", messages.rows(self.ids[subject])))

    def numbers(self, name: Hashable, argument: str, *, gaps: bool = False) -> FloatArray:
        """Read a numeric column of the events."""
        values = self._read(self.events.take(name, argument), self.subject)
        if not gaps:
            self.refuse(
                np.isnan(values), f"Column {name!r} is missing (NaN) in {{}}. Fill it in or drop them."
            )
        return values

    def timed(self, time: FloatArray) -> BoolArray:
        """Take each row with a time for an event, and each without for a subject who had none."""
        event = ~np.isnan(time)
        self.refuse(
            ~event & (np.bincount(self.subject)[self.subject] > 1),
            "An event's time is missing (NaN) in {}, who have other rows. Fill it in; or drop the row, if it "
            "is no event.",
        )
        for column in self.events.columns():
            if key(column.name) in ("event", "status") and set(column[event].dropna().tolist()) == {0, 1}:
                messages.warn(
                    f"Every row of events counts as an event, although column {column.name!r} holds 0 and 1. "
                    f"If 0 is a censoring, give event_col={column.name!r}; if not, rename the column."
                )
        return event

    def flags(self, name: Hashable, time: FloatArray) -> BoolArray:
        """Read the event indicator; a row without a time may lack it."""
        values = self.numbers(name, "event_col", gaps=True)
        values = np.where(np.isnan(values) & np.isnan(time), 0, values)
        self.refuse(~np.isin(values, [0, 1]), f"Column {name!r} is not 0 or 1 in {{}}. Use 1 for an event.")
        self.refuse((values == 1) & np.isnan(time), "An event has no time in {}. Fill it in.")
        return values == 1

    def bound(self, value: Any, argument: str) -> FloatArray:
        """Read the start or the end of each subject's follow-up."""
        if not isinstance(value, str):
            return np.full(len(self.ids), read_time(value, argument))
        if self.subjects is not None and (self.subjects.has(value) or not self.events.has(value)):
            column = self.subjects.take(value, argument).iloc[self.subject_row]
            if self.events.has(value):
                self.events.take(value, argument)  # a copy of it is no covariate
        else:
            column = self._fixed(self.events.take(value, argument), "Repeat one value on all their rows.")
        values = self._read(column, np.arange(len(self.ids)))
        if np.isnan(values).any():
            raise ValueError(
                f"{argument} ({value!r}) is missing (NaN) for "
                f"{messages.subjects(self.ids[np.isnan(values)])}. Fill it in or drop them."
            )
        return values

    def covariates(self, gaps: _Periods, *, of_periods: bool) -> list[tuple[Hashable, Any]]:
        """Give the columns that no argument named, at each gap."""
        found: list[tuple[Hashable, Any]] = []
        if self.subjects is not None:
            found += [(c.name, c.array[self.subject_row[gaps.subject]]) for c in self.subjects.rest()]
        for column in self.events.rest():
            if of_periods or self.subjects is not None:
                name = column.name if of_periods else f"previous_{column.name}"
                found.append((name, column.array.take(gaps.row, allow_fill=True)))
            else:
                mend = "Give the fixed covariates in subjects=; an event's columns then go to the next gap."
                found.append((column.name, self._fixed(column, mend).array[gaps.subject]))
        return found

    def _fixed(self, column: pd.Series, mend: str) -> pd.Series:
        """Reduce a column of the events to one value per subject."""
        row = np.full(len(self.ids), -1)
        row[self.subject] = np.arange(len(column))
        codes = pd.factorize(column)[0]
        self.refuse(codes != codes[row[self.subject]], f"Column {column.name!r} varies in {{}}. {mend}")
        return pd.Series(column.array.take(row, allow_fill=True), name=column.name)

    def _read(self, column: pd.Series, subject: IntArray) -> Any:
        if column.dtype.kind == "M":
            raise ValueError(
                f"Column {column.name!r} holds dates. Subtract each subject's origin from them; the "
                "durations are then read in days."
            )
        return read_values(column, Column(column.name), lambda marked: self.ids[subject[marked]])


def _follow_up_to(end: FloatArray | None, reader: _Reader, time: FloatArray, event: BoolArray) -> FloatArray:
    """Give the end of follow-up: `end`, or else each subject's last row, which must be no event."""
    ends = np.full((2, len(reader.ids)), -np.inf)
    np.fmax.at(ends, (event.astype(int), reader.subject), time)
    unknown = np.isinf(ends[0]) | (ends[0] < ends[1])
    if end is not None:
        if (earlier := ~unknown & (ends[0] < end)).any():
            messages.warn(
                f"The last row of {messages.subjects(reader.ids[earlier])} is no event, but they count as at "
                "risk after it, up to end_of_followup. If that row is their censoring, leave out that argument."
            )
        return end
    if unknown.any():
        raise ValueError(
            f"The end of follow-up is unknown for {messages.subjects(reader.ids[unknown])}. Give "
            "end_of_followup: without the censored last gaps, gaps look shorter than they are."
        )
    return ends[0]


def _between_events(
    reader: _Reader,
    time: FloatArray,
    resume: FloatArray,
    event: BoolArray,
    begin: FloatArray,
    end: FloatArray,
) -> _Periods:
    """Make the periods that lead up to each event, and the one after a subject's last."""
    rows = np.flatnonzero(event)
    rows = rows[np.lexsort((time[rows], reader.subject[rows]))]
    subject = reader.subject[rows]
    reader.refuse(rows[resume[rows] < time[rows]], "resume_col is before the event's time in {}. Correct it.")
    reader.refuse(
        rows[time[rows] < begin[subject]],
        "An event is before the start of follow-up in {}. Drop those events, or move start_of_followup.",
    )
    if reader.subjects is None and len(np.unique(subject)) == len(reader.ids):
        messages.warn(
            "Every subject in events has an event. If others had none, list everyone in subjects=: "
            "without them, gaps look shorter than they are."
        )
    closed = _Periods(subject, resume[rows], time[rows], event[rows], rows)
    everyone, last_row = np.arange(len(begin)), np.full(len(begin), -1)
    last_row[subject[closed.last]] = rows[closed.last]
    closed.row = np.where(closed.first, -1, np.roll(rows, 1))
    closed.start = np.where(closed.first, begin[subject], resume[closed.row])
    reader.refuse(
        closed.row[np.isnan(closed.start)],
        "resume_col is missing (NaN) before a later event in {}. Fill it in.",
    )
    reader.refuse(
        rows[closed.stop < closed.start],
        "An event comes before the subject is at risk again in {}. Join the episodes that overlap.",
    )
    reader.refuse(
        rows[~closed.first & (closed.stop == np.roll(closed.stop, 1))],
        "An event repeats a subject and a time in {}. Count them as one, with drop_duplicates.",
    )
    start = np.where(last_row < 0, begin, np.append(resume, np.nan)[last_row])
    opened = _Periods(everyone, start, end, np.zeros(len(begin), dtype=bool), last_row)
    return closed.followed_by(opened[start < end])


def _read_periods(
    reader: _Reader,
    start: FloatArray,
    stop: FloatArray,
    event: BoolArray,
    begin: FloatArray,
    end: FloatArray | None,
) -> _Periods:
    """Sort and check start-stop rows, and add what the end of follow-up implies."""
    reader.refuse(stop < start, "A period stops before it starts in {}. time_col is its end, not its length.")
    order = np.lexsort((event, stop, start, reader.subject))
    periods = _Periods(reader.subject, start, stop, event, np.arange(len(start)))[order]
    # Times that were computed, such as start + length, meet only to within rounding.
    before = np.roll(periods.stop, 1)
    meets = ~periods.first & np.isclose(periods.start, before, rtol=1e-12, atol=0)
    periods.start = np.where(meets, before, periods.start)
    reader.refuse(
        order[~periods.first & (periods.start < before)],
        "A period starts before the subject's last one has stopped in {}. Remove repeated or overlapping "
        "rows.",
    )
    if end is None:
        return periods
    start, row = begin.copy(), np.full(len(begin), -1)
    last = periods[periods.last]
    start[last.subject], row[last.subject] = np.where(last.event, last.stop, np.inf), last.row
    opened = _Periods(np.arange(len(begin)), start, end, np.zeros(len(begin), dtype=bool), row)
    return periods.followed_by(opened[start < end])


def _cut(periods: _Periods, end: FloatArray | None, ids: pd.Index) -> _Periods:
    """Keep what lies within follow-up."""
    if end is not None:
        late = periods.stop > end[periods.subject]
        if (lost := late & periods.event).any():
            messages.warn(
                "Events after the end of follow-up were left out: "
                f"{messages.rows(ids[periods.subject[lost]])}."
            )
        periods.stop, periods.event = np.minimum(periods.stop, end[periods.subject]), periods.event & ~late
    periods = periods[periods.event | (periods.start < periods.stop)]
    absent = np.bincount(periods.subject, minlength=len(ids)) == 0
    if absent.all():
        raise ValueError("No subject has any time at risk. Check the start and the end of follow-up.")
    if absent.any():
        messages.warn(f"Left out for having no time at risk: {messages.subjects(ids[absent])}.")
    return periods


def _join(periods: _Periods, ids: pd.Index) -> tuple[_Periods, FloatArray]:
    """Join the periods up to each event into one gap, and give its time at risk."""
    opens = periods.first | np.roll(periods.event, 1)
    paused = ~opens & (periods.start > np.roll(periods.stop, 1))
    if paused.any():
        messages.warn(
            "A break without an event interrupts a gap of "
            f"{messages.subjects(ids[periods.subject[paused]])}. Its length counts the time at risk only. If "
            "events could have gone unseen in the break, end the subject's follow-up there."
        )
    first = np.flatnonzero(opens)
    gaps, last = periods[first], periods[np.append(first[1:], len(opens)) - 1]
    gaps.stop, gaps.event = last.stop, last.event
    breaks = np.add.reduceat(np.where(paused, periods.start - np.roll(periods.stop, 1), 0.0), first)
    return gaps, gaps.stop - gaps.start - breaks
