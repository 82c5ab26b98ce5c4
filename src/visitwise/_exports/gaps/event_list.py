"""Read a list of recurrent events and its subjects: their times, flags and covariates."""

import datetime
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.cells.covariates import as_integers, read_covariate
from visitwise._exports.cells.events import Labels, read_event_codes
from visitwise._exports.cells.ids import link, read_export_ids, read_subjects
from visitwise._exports.source.export import Export, unknown
from visitwise._exports.source.numerals import only_reading
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import BOOLEANS, distinct, key, spread
from visitwise._exports.times.checks import check_digit_clocks, check_short_durations, read_times
from visitwise._exports.times.clock import Clock
from visitwise._exports.times.column import Times
from visitwise._exports.times.rounding import equate, rounding_error
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.headers import says_censored
from visitwise._tables.units import DAY, read_time


class Timeline(NamedTuple):
    """Each row's times and each subject's bounds, on one axis; None where the argument was not given."""

    end: FloatArray | None
    begin: FloatArray
    time: FloatArray
    start: FloatArray | None
    resume: FloatArray | None


class EventList:
    """The two tables, linked by id."""

    def __init__(self, events: Export, subjects: Export | None, id_col: Hashable, clock: Clock) -> None:
        self.events = events
        self.clock = clock
        self.rows = read_export_ids(events, events.take(id_col, "id_col", as_given=True))
        self.subjects: Rows | None = None
        if subjects is not None:
            id_column = subjects.take(id_col, "id_col", as_given=True)
            self.subjects = read_subjects(subjects, id_column, subjects.columns())
            linked = link(self.rows, self.subjects)
            problem = "events has {} who are not in subjects. Add them there, or drop them."
            self.refuse(linked.subject < 0, problem)
            self.rows = linked
        self.subject = self.rows.subject
        self.ids = self.rows.ids

    def refuse(self, rows: BoolArray | IntArray, problem: str) -> None:
        """Raise an error about the marked rows of the events, if there are any."""
        if len(subject := self.rows.subject[rows]):
            raise ValueError(problem.replace("{}", messages.rows(self.rows.ids[subject])))

    def timeline(
        self, time_col: Hashable, start_col: Hashable, resume_col: Hashable, begin: Any, end: Any
    ) -> Timeline:
        """Read all times. Dates count from the start of follow-up, and numbers stay on their own axis."""
        clock = self.clock
        cells = self.events.take(time_col, "time_col")
        by_row = {"time": self._times(cells, blanks=start_col is None)}
        for name, column in (("start", start_col), ("resume", resume_col)):
            if column is not None:
                by_row[name] = self._times(self.events.take(column, f"{name}_col"), blanks=name == "resume")
        bounds = {} if end is None else {"end": self._bound(end, "end_of_followup")}
        bounds["begin"] = self._bound(begin, "start_of_followup")
        from_zero = not isinstance(begin, str) and not bounds["begin"].value.any()
        if from_zero and "start" in by_row and by_row["start"].kind == "dates":
            bounds["begin"] = self._first_starts(by_row["start"])
            from_zero = False
        origin = bounds["begin"] if bounds["begin"].kind == "dates" else None

        if cells.dtype.kind != "m":
            check_short_durations(self.events, by_row["time"], clock, "")
        check_digit_clocks(self.rows, cells, by_row["time"], origin, clock, "")
        axis = by_row.get("start") if from_zero else bounds["begin"]
        columns = {}
        for name, times in (bounds | by_row).items():
            if times.kind == "dates" and origin is None:
                raise ValueError(
                    f"{times.label} holds dates. Subtract each subject's origin from them, or give "
                    "start_of_followup: the column of the dates on which follow-up starts, or one date for all."
                )
            if origin is not None or isinstance({"begin": begin, "end": end}.get(name, ""), str):
                clock.check_numbers(times, axis, any_unit=clock.unit == "days")
            subject = np.arange(len(self.ids)) if name in bounds else self.subject
            columns[name] = (subject, *clock.since(times, origin, subject))
            if (far := clock.past_a_lifetime(times, columns[name][1])).any():
                raise ValueError(
                    f"{times.label} is over 120 years after the start of follow-up for "
                    f"{messages.subjects(self.ids[subject[far]])}. One of them may be a placeholder: correct it."
                )
        found: dict[str, Any] = dict(zip(columns, equate(*columns.values()), strict=True))
        return Timeline._make(map(found.get, Timeline._fields))

    def timed(self, time: FloatArray) -> BoolArray:
        """Take each row with a time for an event, and each without for a subject who had none."""
        event = ~np.isnan(time)
        self.refuse(
            ~event & (np.bincount(self.subject)[self.subject] > 1),
            "An event's time is missing (NaN) in {}, who have other rows. Fill it in; or drop the row, if it "
            "is no event.",
        )
        for column in self.events.columns():
            if key(column.name) not in ("event", "status") and not says_censored(column.name):
                continue
            codes = set(map(_as_flag, distinct(column[event & ~unknown(column)])[1]))
            if codes == {0, 1} or (codes == {1, 2} and key(column.name) == "status"):
                low, high = (0, 1) if 0 in codes else (1, 2)
                censoring = high if says_censored(column.name) else low
                labels = {censoring: 0, low + high - censoring: 1}
                messages.warn(
                    f"Every row of events counts as an event, although column {column.name!r} holds {low} and "
                    f"{high}. If {censoring} is a censoring, give event_col={column.name!r}"
                    f"{f' and event_labels={labels}' if censoring else ''}; if not, rename the column."
                )
        return event

    def flags(self, name: Hashable, time: FloatArray, labels: Labels) -> BoolArray:
        """Read the event indicator; a row without a time may lack it."""
        column = self.events.take(name, "event_col")
        given = ~(unknown(column) & np.isnan(time))
        problem = (
            f"Column {name!r} is not 0 or 1 in {{}}. Use 1 for an event, or give each of its values 0 or 1 "
            "in event_labels."
        )
        # CDISC numbers the reasons for censoring, and the shared reader says so.
        if labels is None and not says_censored(name):
            codes, cells = distinct(column)
            self.refuse(given & ~spread([_as_flag(cell) in (0, 1) for cell in cells], codes, False), problem)
        code = np.zeros(len(column), dtype=np.int64)
        code[given] = read_event_codes(self.events, column[given], labels)
        self.refuse(code > 1, problem)
        self.refuse((code == 1) & np.isnan(time), "An event has no time in {}. Fill it in.")
        return code == 1

    def covariates(self, subject: IntArray, row: IntArray, *, of_periods: bool) -> list[tuple[Hashable, Any]]:
        """Give the columns that no argument named, at each gap's subject and `row` of the events."""
        found: list[tuple[Hashable, Any]] = []
        if (rows := self.subjects) is not None:
            found = [(c.name, self._values(rows, rows.cells(c)).array[subject]) for c in rows.export.rest()]
        for column in (self._values(self.rows, column) for column in self.events.rest()):
            if of_periods or self.subjects is not None:
                name = column.name if of_periods else f"previous_{column.name}"
                found.append((name, column.array.take(row, allow_fill=True)))
            else:
                advice = "Give the fixed covariates in subjects=; an event's columns then go to the next gap."
                found.append((column.name, self._fixed(column, advice)[1].array[subject]))
        return found

    def _times(self, column: pd.Series, *, blanks: bool) -> Times:
        times = read_times(self.rows, [column], self.clock, f"times in {column.name!r}", blanks=True)
        if not blanks:
            problem = f"Column {column.name!r} is missing (NaN) in {{}}. Fill it in or drop them."
            self.refuse(np.isnan(times.value), problem)
        return times

    def _bound(self, value: Any, argument: str) -> Times:
        """Read the start or the end of each subject's follow-up."""
        n = len(self.ids)
        if isinstance(value, datetime.date | np.datetime64):
            return self.clock.read(self.events, pd.Series(pd.Timestamp(value), index=range(n), name=argument))
        if not isinstance(value, str):
            time = np.full(n, read_time(value, argument))
            times = Times("numbers", time, rounding_error(time), np.zeros(n, dtype=bool), argument, "events")
            if isinstance(value, datetime.timedelta | np.timedelta64):
                return times._replace(kind="durations", value=np.round(time * DAY), error=np.ones(n))
            return times
        rows = self.subjects
        if rows is not None and (rows.export.has(value) or not self.events.has(value)):
            column = rows.cells(rows.export.take(value, argument))
        else:
            rows, column = self._fixed(
                self.events.take(value, argument), "Repeat one value on all their rows."
            )
        times = read_times(rows, [column], self.clock, f"times in {value!r}", blanks=True)
        if (missing := np.isnan(times.value)).any():
            raise ValueError(
                f"{argument} ({value!r}) is missing (NaN) for {messages.subjects(self.ids[missing])}. Fill it "
                "in or drop them."
            )
        return times

    def _first_starts(self, start: Times) -> Times:
        """Take each subject's follow-up to start with their first period."""
        first = np.full(len(self.ids), np.nan)
        np.fmin.at(first, self.subject, start.value)
        if np.isnan(first).any():
            raise ValueError(
                f"{start.label} holds dates, and has none for {messages.subjects(self.ids[np.isnan(first)])}. "
                "Give start_of_followup: the column of the dates on which follow-up starts."
            )
        return start._replace(value=first, error=np.zeros(len(first)), bare=np.zeros(len(first), dtype=bool))

    def _values(self, rows: Rows, column: pd.Series) -> pd.Series:
        """Read a covariate's text as numbers, or as labels with one spelling each. Other types stay."""
        if pd.api.types.infer_dtype(column, skipna=True) not in ("string", "mixed", "mixed-integer"):
            return column
        if column.dtype == object and not all(
            isinstance(cell, str | int | float) for cell in column.dropna()
        ):
            return column
        advice = "Correct them, to use the column as numbers."
        try:
            values = read_covariate(
                rows, column, self.clock.decimal, advice=advice, how_to_blank="blank them"
            )
        except ValueError as error:  # no argument asked for this column, so it must not stop the others
            rows.export.note("noted", f"column {column.name!r} stays text. {error}")
            return column
        read = pd.Series(as_integers(values, column), index=column.index, name=column.name)
        return read.astype(column.dtype) if read.dtype == "category" else read

    def _fixed(self, column: pd.Series, advice: str) -> tuple[Rows, pd.Series]:
        """Reduce a column of the events to one row and value per subject."""
        row = np.full(len(self.ids), -1)
        row[self.subject] = np.arange(len(column))
        codes = pd.factorize(column)[0]
        self.refuse(codes != codes[row[self.subject]], f"Column {column.name!r} varies in {{}}. {advice}")
        values = pd.Series(column.array.take(row, allow_fill=True), index=column.index[row], name=column.name)
        return Rows(self.events, self.ids, row, np.arange(len(row))), values


def _as_flag(cell: Any) -> float | None:
    return BOOLEANS.get(key(cell), only_reading(key(cell)))
