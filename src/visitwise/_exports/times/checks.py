"""Notice times of day that lack their date, and dates that lack their time of day."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._exports.source.rows import Rows
from visitwise._exports.times.clock import Clock
from visitwise._exports.times.column import Times
from visitwise._exports.times.numbered_dates import SERIAL_DATES
from visitwise._numerics.arrays import FloatArray, IntArray, scattered_sample
from visitwise._tables.headers import says_date
from visitwise._tables.units import DAY, UNITS


def read_times(rows: Rows, cells: list[pd.Series], clock: Clock, what: str, *, blanks: bool = False) -> Times:
    """Read the rows' times, and report the dates without a time of day in a column whose others have one."""
    times = clock.read(rows.export, *cells, blanks=blanks)
    reason = (
        f"some {what} have no times of day and others do, so each counts from its day's first midnight, up "
        "to a day early"
    )
    rows.note(times.bare & (not times.whole_days), "noted", reason)
    return times


def check_short_durations(export: Export, times: Times, clock: Clock, argument: str) -> None:
    """Refuse durations that never pass a day, beside a column of dates."""
    if times.kind == "durations" and times.known.max() <= DAY and (dates := _date_columns(export, clock)):
        raise ValueError(
            f"{times.label} is never past 24:00, so it may be the time of day. {_advice(dates[0], clock, argument)}"
            f"; if it is the time since the origin, drop the column {dates[0].name!r}."
        )


def check_digit_clocks(
    rows: Rows, cells: pd.Series, times: Times, origin: Times | None, clock: Clock, argument: str
) -> None:
    """Refuse, or warn of, numbers such as 0600 and 1830 that are about to be taken as times since the origin."""
    if times.kind != "numbers" or clock.format_of(times.name) == "numbers" or not _fit_a_clock(times.known):
        return
    padded = any(
        isinstance(cell, str) and re.fullmatch(r"\s*0\d{3}(\d\d)?\s*", cell)
        for cell in cells.iloc[scattered_sample(len(cells), 1000)]
    )
    problem = f"{times.label} is never past 24:00 if read as HHMM, so it may be the time of day."
    otherwise = f"if it is the time since the origin, give date_format={{{times.name!r}: 'numbers'}}."
    start = origin.value[rows.subject] if origin is not None and origin.kind == "dates" else None
    export = rows.export
    dated = [(c, _read_days(export, c.loc[cells.index], clock)) for c in _date_columns(export, clock)]
    if any(_agree(times.value, days, start, rows.subject, clock.unit) for _, days in dated):
        return
    for column, days in dated:
        message = f"{problem} {_advice(column, clock, argument)}; {otherwise}"
        # A date of birth or of discharge is one for each subject, and the date of a result is not.
        if padded or np.nanmax(_since_first(days, rows.subject), initial=0) > 0:
            raise ValueError(message)
        irregular = len(np.unique(times.known[times.known % 10 > 0])) >= 8
        if irregular if start is None else np.mean(days >= start - DAY) > 0.9 and (days > start).any():
            return export.doubt(message)
    if padded:
        export.doubt(f"{problem} If so, it needs a date, and if it is a duration, a colon; {otherwise}")


def _date_columns(export: Export, clock: Clock) -> list[pd.Series]:
    """Find the columns that seem to be dates, in any form, and that no argument has named."""
    return [c for c in export.unused() if clock.kind_of(c) == "dates" or _counts_days(c)]


def _counts_days(column: pd.Series) -> bool:
    return (
        says_date(column.name)
        and pd.to_numeric(column[:200].astype(object), errors="coerce").between(*SERIAL_DATES).any()
    )


def _advice(dates: pd.Series, clock: Clock, argument: str) -> str:
    form = "" if clock.kind_of(dates) == "dates" else f" with date_format={{{dates.name!r}: 'excel'}}"
    if not argument:
        return f"If so, join it to the date in {dates.name!r}"
    return f"If so, name the date too, as in {argument}=[{dates.name!r}, ...]{form}"


def _fit_a_clock(values: FloatArray) -> bool:
    """Whether all numbers are HHMM, or all HHMMSS, and some are past 01:00."""
    if len(values) == 0 or not 100 <= values.max() <= 240_000 or values.min() < 0 or (values % 1).any():
        return False
    return bool((values % 100 < 60).all() and (values.max() <= 2400 or (values // 100 % 100 < 60).all()))


def _read_days(export: Export, column: pd.Series, clock: Clock) -> FloatArray:
    """Read a column that nobody asked for as well as it can be, in microseconds; else NaN."""
    form = None if clock.kind_of(column) == "dates" else "excel"
    for dayfirst in (clock.dayfirst, True):
        with suppress(ValueError):
            return replace(clock, dayfirst=dayfirst, date_format=form).read(export, column, blanks=True).value
    return np.full(len(column), np.nan)


def _since_first(values: FloatArray, subject: IntArray) -> FloatArray:
    return values - pd.Series(values).groupby(subject).transform("min").to_numpy()


def _agree(
    numbers: FloatArray, days: FloatArray, start: FloatArray | None, subject: IntArray, unit: str
) -> bool:
    """Whether numbers are the time that has passed by some dates: since the origin, or between a subject's rows."""
    passed = _since_first(days, subject) if start is None else days - start
    numbers = _since_first(numbers, subject) if start is None else numbers
    # Without a dated origin, numbers are in whatever unit the user has in mind.
    for size in map(
        UNITS.__getitem__, [unit, "hours", "days", "weeks", "months"] if start is None else [unit]
    ):
        close = np.abs(numbers * size - passed) <= np.maximum(DAY + size, passed / 2)
        later = (numbers > 0) & ~np.isnan(passed)
        if later.any() and close[later].mean() >= 0.9:
            return True
    return False
