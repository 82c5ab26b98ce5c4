"""Read a patient list: each subject's origin, outcome and covariates."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.cells.covariates import as_integers, read_covariate
from visitwise._exports.cells.events import Labels, names_labels, read_event_codes
from visitwise._exports.cells.ids import link, read_export_ids, read_subjects
from visitwise._exports.cells.values import limit_sides
from visitwise._exports.source.export import Export, unknown
from visitwise._exports.source.numerals import readings
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import BOOLEANS, distinct, key, spelling, spread
from visitwise._exports.times.checks import check_digit_clocks, read_times
from visitwise._exports.times.clock import Clock
from visitwise._exports.times.column import Times
from visitwise._exports.times.rounding import snap
from visitwise._exports.visits.results import Notation
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables import event_coding, messages
from visitwise._tables.headers import says_date
from visitwise._tables.units import UNITS

Names = Iterable[Hashable] | Mapping[Hashable, Hashable] | None


class Ends(NamedTuple):
    """When each subject's follow-up ended, its rounding error, and whether it was a date without a time."""

    time: FloatArray
    error: FloatArray
    bare: BoolArray
    converted: bool = False  # from dates or durations


@dataclass(frozen=True)
class PatientList:
    """The patient list's columns by their role. Only the cells of `rows`, one for each subject, are read."""

    rows: Rows
    origin: list[pd.Series]
    outcome: list[pd.Series]
    covariates: list[tuple[Hashable, pd.Series]]
    notation: Notation
    clock: Clock
    now: FloatArray | None = None  # each subject's time at as_of, after which nothing is known

    @classmethod
    def read(
        cls, export: Export, columns: tuple[Any, ...], notation: Notation, clock: Clock
    ) -> "PatientList":
        """Fetch the `columns` of the id, origin, event, its time and the covariates; find each subject's row."""
        id_col, origin_col, event_col, event_time_col, names = columns
        export = export.using(id_col, origin_col, event_col, None if event_col is None else event_time_col)
        export = export.using(rest=True) if names is None else export.using(list(names))
        id_column = export.take(id_col, "subject_id_col", as_given=True)
        origin = [] if origin_col is None else export.take_one_or_two(origin_col, "origin_col")
        outcome = []
        if event_col is not None:
            outcome = [
                export.take(event_col, "event_col"),
                *export.take_one_or_two(event_time_col, "event_time_col"),
            ]
        covariates = export.choose(names, "covariates")
        rows = read_subjects(
            export, id_column, [*outcome, *(c.rename(new) for new, c in covariates), *origin]
        )
        return cls(rows, origin, outcome, covariates, notation, clock)

    def rows_in(self, export: Export, id_column: pd.Series) -> Rows:
        """Find each row's subject in another table, and leave out the rows of those who are not listed."""
        rows = read_export_ids(export, id_column)
        linked = link(rows, self.rows, may_be_apart=not self.outcome)
        rows.note(linked.subject < 0, "left out", "not in subjects")
        return linked[linked.subject >= 0]

    def read_origin(self) -> Times | None:
        """Read the time from which each subject's own counts."""
        if not self.origin:
            return None
        cells = list(map(self.rows.cells, self.origin))
        # A code for all values, such as 0 or -1, may well be a true origin.
        missing = self.notation.missing
        coded = missing.mark(cells[0], cells[0].name) & (key(cells[0].name) in missing.named)
        advice = "Fill in their origin, or drop them from subjects."
        self._refuse(cells[0], unknown(cells[0]) | coded, "is missing", advice)
        return read_times(self.rows, cells, self.clock, "origins")

    def read_outcome(self, origin: Times | None, labels: Labels) -> tuple[IntArray | None, Ends]:
        """Give each subject's event code and end of follow-up."""
        n = len(self.rows.ids)
        if not self.outcome:
            return None, Ends(
                np.full(n, np.inf) if self.now is None else self.now, np.zeros(n), np.zeros(n, dtype=bool)
            )
        flag, cells, *time_of_day = map(self.rows.cells, self.outcome)
        cells = self._without_codes(cells)
        if labels is None:
            self._check_order(flag, cells)
        if not names_labels(labels) and self._holds_event_times(flag := self._without_codes(flag), cells):
            events, ends = (self._read_ends(part, origin) for part in ([flag], [cells, *time_of_day]))
            code, ends = self._until_events(flag, events, cells, ends)
        else:
            whole = None if self.now is None else self.outcome[0]
            code = read_event_codes(self.rows.export, self.rows.cells(self.outcome[0]), labels, whole)
            ends = self._read_ends([cells, *time_of_day], origin)
        advice = "Fill in their end of follow-up, or drop them from subjects."
        if event_coding.blank_for_the_censored(code, np.isnan(ends.time)) and code.any():
            advice = (
                f"{event_coding.BLANK_FOR_THE_CENSORED}: give event_col={cells.name!r}, with that time as "
                "event_time_col, and the covariates by name; or fill in the blanks with it."
            )
        self._refuse(cells, np.isnan(ends.time), "is missing", advice)
        return (code, ends) if self.now is None else self._censor(code, ends, self.now)

    def read_covariates(self) -> dict[Hashable, Any]:
        """Give each covariate by subject."""
        missing, decimal, limits = self.notation
        read = {}
        for name, column in self.covariates:
            source = column.name
            cells = self.rows.cells(column)
            coded = missing.mark(cells, source, name)
            if coded.any():
                cells = cells.mask(coded)
                cells = cells.cat.remove_unused_categories() if cells.dtype == "category" else cells
            values = read_covariate(self.rows, cells, decimal, limits=limits)
            if (late := missing.mark_read(values, source, name)).any():
                values = np.where(late, np.nan, values)
                coded = coded | late
            self.rows.note(coded, "changed", f"a missing-value code in {source!r}, now NaN")
            if limits and isinstance(values, np.ndarray):
                self.rows.note(limit_sides(cells) != 0, "changed", f"limits in {source!r}, read as the limit")
            read[name] = as_integers(values, cells) if self.rows.export.untyped else values
        return read

    def _without_codes(self, cells: pd.Series) -> pd.Series:
        coded = self.notation.missing.mark(cells, cells.name)
        return cells.mask(coded) if coded.any() else cells

    def _read_ends(self, cells: list[pd.Series], origin: Times | None) -> Ends:
        """Read times at which follow-up ended, NaN where blank."""
        times = read_times(self.rows, cells, self.clock, "ends of follow-up", blanks=True)
        self.clock.check_numbers(times, origin)
        if origin is not None and origin.kind == "dates":
            check_digit_clocks(self.rows, cells[0], times, origin, self.clock, "event_time_col")
        end, error = self.clock.since(times, origin if len(times.known) else None, self.rows.subject)
        end = snap(end, 0.0, error)
        bare = " A date without a time of day is its first midnight." if times.bare[end < 0].any() else ""
        self._refuse(cells[0], end < 0, "is before the origin", f"Correct it, or drop them.{bare}")
        advice = "It, or the origin, may be a placeholder: give the date on which they were last seen."
        self._refuse(
            cells[0], self.clock.past_a_lifetime(times, end), "is over 120 years after the origin", advice
        )
        if self.now is not None and times.kind == "numbers":
            end = snap(end, self.now, error)
        return Ends(end, error, times.bare, times.kind != "numbers")

    def _censor(self, code: IntArray, ends: Ends, now: FloatArray) -> tuple[IntArray, Ends]:
        """Censor the follow-up that goes on after `now`."""
        later = ends.time > now
        self.rows.note(later, "changed", "followed after as_of, and censored then")
        return np.where(later, 0, code), ends._replace(
            time=np.minimum(ends.time, now), bare=ends.bare & ~later
        )

    def _holds_event_times(self, flag: pd.Series, last_seen: pd.Series) -> bool:
        """Whether `event_col` holds the time of the event, and a blank for those without one."""
        if self.clock.kind_of(flag) != "numbers" or (unknown(flag).all() and says_date(flag.name)):
            return True
        return event_coding.are_event_times(flag.name, self._as_numbers(flag), self._as_numbers(last_seen))

    def _until_events(
        self, flag: pd.Series, events: Ends, cells: pd.Series, ends: Ends
    ) -> tuple[IntArray, Ends]:
        """End follow-up at the event, or else when the subject was last seen."""
        if self.now is not None:
            # A later event must not lengthen the follow-up of someone who had last been seen before.
            unseen = (events.time > self.now) & (ends.time <= self.now)
            self.rows.note(unseen, "changed", "an event after as_of, so censored when last seen")
            events = events._replace(time=np.where(unseen, np.nan, events.time))
        code, time = event_coding.until_event(events.time, ends.time)
        after = ends.time > events.time + np.where(events.bare, UNITS["days"] / UNITS[self.clock.unit], 0)
        self.rows.note(after, "noted", f"{cells.name!r} is after {flag.name!r}, at which follow-up ends")
        error = np.where(code, events.error, ends.error)
        bare = np.where(code, events.bare, ends.bare)
        return code, Ends(time, error, bare, events.converted or ends.converted)

    def _check_order(self, flag: pd.Series, cells: pd.Series) -> None:
        """Refuse an event and a time that were given the wrong way round."""
        first, second = self._as_numbers(flag), self._as_numbers(cells)
        if self.clock.kind_of(flag) != "numbers":
            swapped = bool(np.isin(second, [0, 1, 2]).all())
        else:  # blanks are those of the censored, beside the time at which they were last seen
            blanks = np.isnan(first).any() and not np.isin(second, [0, 1, 2]).all()
            swapped = not blanks and event_coding.time_comes_first((flag.name, cells.name), first, second)
        if swapped:
            raise ValueError(
                f"{self.rows.export.label(flag)} seems to hold the times, and {cells.name!r} the events. Give "
                f"event_col={cells.name!r} and event_time_col={flag.name!r}; or, if it does hold the events, "
                "their codes in event_labels."
            )

    def _refuse(self, cells: pd.Series, marked: BoolArray, problem: str, advice: str) -> None:
        who = messages.subjects(self.rows.ids[marked])
        self.rows.export.refuse(cells, marked, f"{problem} for {who},", advice)

    def _as_numbers(self, cells: pd.Series) -> FloatArray:
        """Read a column roughly, to judge what it holds: NaN for whatever is no number."""
        if cells.dtype.kind in "iufb":
            return cells.to_numpy(dtype=float, na_value=np.nan)
        if self.clock.kind_of(cells) != "numbers":
            return np.full(len(cells), np.nan)
        codes, values = distinct(cells)
        texts = [spelling(value).lower().replace(",", ".") for value in values]
        return spread([BOOLEANS.get(text, readings(text)[0]) for text in texts], codes, np.nan)
