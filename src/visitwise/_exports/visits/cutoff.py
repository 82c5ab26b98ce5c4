"""Cut the exports at `as_of`, before anything else is read from them."""

import datetime
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.source.export import unknown
from visitwise._exports.source.rows import Rows
from visitwise._exports.times.column import Times
from visitwise._exports.times.dates import looks_like_date
from visitwise._exports.visits.subjects import PatientList
from visitwise._exports.visits.timing import read_result_times
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.headers import says_flag


class Cut(NamedTuple):
    """The times that the cut had to read. They are not read again: fewer rows may not show their format."""

    origin: Times  # of the subjects who are left
    times: Times  # of the measurements at `place`, NaN where blank
    place: IntArray
    column: pd.Series

    def times_of(self, rows: Rows) -> Times:
        """Give the times of the rows with results, which must have one."""
        times = self.times.at(np.searchsorted(self.place, rows.place))
        advice = "Fill it in, or drop those rows."
        rows.export.refuse(rows.cells(self.column), np.isnan(times.value), "has no time", advice)
        return times


def cut_at(
    as_of: Any, rows: Rows, time_columns: list[pd.Series], people: PatientList
) -> tuple[Rows, PatientList, Cut]:
    """Leave out the later subjects, rows and dated covariates, and give each subject their time at `as_of`."""
    origin = people.read_origin()
    if origin is None or origin.kind != "dates":
        found = "there is none" if origin is None else f"{origin.name!r} holds {origin.kind}"
        raise ValueError(
            f"as_of is a date, so origin_col must name the date from which each subject's time counts; {found}. "
            "Give that column, with date_format= if its dates are numbers. Without dates, leave out as_of, and "
            "predict at a landmark."
        )
    moment = _read_moment(as_of, origin, people, time_columns[0])
    now = people.clock.since(moment.at(np.zeros_like(people.rows.subject)), origin, people.rows.subject)[0]
    enrolled = now >= 0
    if not enrolled.any():
        raise ValueError(
            f"as_of={as_of!r} is before every subject's origin in {origin.name!r}. Give a later date."
        )
    people.rows.note(~enrolled, "left out", "an origin after as_of")
    rows.note(~enrolled[rows.subject], "left out", "of a subject whose origin is after as_of")
    rows = rows.of_subjects(enrolled)
    origin = origin.at(enrolled)
    now = now[enrolled]
    people = replace(people, rows=people.rows.of_subjects(enrolled), now=now)

    times = read_result_times(rows, time_columns, origin, people)
    later = is_later(times, rows, origin, now, people)
    rows.note(later, "left out", "after as_of")
    covariates = [(name, _cut_covariate(column, origin, now, people)) for name, column in people.covariates]
    if not people.outcome and (flags := [c.name for _, c in covariates if says_flag(c.name)]):
        reason = f"as_of cannot cut the covariates {messages.some(flags)}; leave them out if they were known only later"
        people.rows.export.note("noted", reason)
    return (
        rows[~later],
        replace(people, covariates=covariates),
        Cut(origin, times, rows.place, time_columns[0]),
    )


def _read_moment(as_of: Any, origin: Times, people: PatientList, time_column: pd.Series) -> Times:
    """Read `as_of` as a cell of dates. Without a zone it is in `time_zone`, or the one of the columns' types."""
    clock = replace(people.clock, date_format=None)
    zone = _zone_of(people.origin[0])
    if clock.time_zone is None and zone is not None and str(_zone_of(time_column) or zone) == str(zone):
        clock = replace(clock, time_zone=zone)
    problem = f"as_of must be one date, such as '2026-03-01' or '2026-03-01 08:00+01:00'; got {as_of!r}."
    if not isinstance(as_of, str | datetime.date | np.datetime64) or pd.isna(as_of):
        raise ValueError(problem)
    cell = pd.Series([as_of if isinstance(as_of, str) else pd.Timestamp(as_of)], name="as_of")
    try:
        moment = clock.read(people.rows.export, cell)
    except ValueError as error:
        raise ValueError(f"{problem} As a cell, it {str(error).split(' of subjects ', 1)[-1]}") from None
    if moment.kind != "dates":
        raise ValueError(problem)
    if moment.zoned != origin.zoned:
        has, lacks = ("as_of", repr(origin.name)) if moment.zoned else (repr(origin.name), "as_of")
        raise ValueError(
            f"{has} has a time zone, and {lacks} has none. Name the zone of the times without one, as in "
            "time_zone='Europe/Paris'."
        )
    return moment


def _zone_of(column: pd.Series) -> Any:
    return getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "tz", None)


def is_later(times: Times, rows: Rows, origin: Times, now: FloatArray, people: PatientList) -> BoolArray:
    """Mark the times after `now`. Dates and durations are whole microseconds, and so compare exactly."""
    time, error = people.clock.since(times, origin, rows.subject)
    return time > now[rows.subject] + (error if times.kind == "numbers" else 0.0)


def _cut_covariate(column: pd.Series, origin: Times, now: FloatArray, people: PatientList) -> pd.Series:
    """Blank a covariate's dates after `now`. Of any other value, nothing shows when it became known."""
    rows = people.rows
    cells = rows.cells(column)
    cells = cells.mask(people.notation.missing.mark(cells, column.name))
    if not any(map(looks_like_date, cells[~unknown(cells)][:200])) or people.clock.kind_of(cells) != "dates":
        return column
    try:
        later = is_later(people.clock.read(rows.export, cells, blanks=True), rows, origin, now, people)
    except ValueError as error:
        rows.export.note("noted", f"as_of could not cut the dates in {column.name!r}. {error}")
        return column
    rows.note(later, "changed", f"a date after as_of in {column.name!r}, now blank")
    column = column.mask(column.index.isin(cells.index[later]))
    return column.cat.remove_unused_categories() if column.dtype == "category" else column
