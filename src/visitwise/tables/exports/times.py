"""Turn an export's dates, durations and numbers into the time since each subject's origin."""

import datetime
import re
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise.tables import messages
from visitwise.tables.exports.dates import (
    DAY,
    SECOND,
    looks_like_date,
    microseconds,
    parse_clock,
    parse_duration,
    read_dates,
)
from visitwise.tables.exports.source import Export, blank
from visitwise.tables.exports.text import distinct, key, spread
from visitwise.tables.exports.values import read_numbers

UNITS = {
    "seconds": SECOND,
    "minutes": 60 * SECOND,
    "hours": 3600 * SECOND,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": DAY * 1461 // 48,
    "years": DAY * 1461 // 4,
}
LIFETIME = 120 * UNITS["years"]
# The numbers by which spreadsheets store the dates from 1990 to 2064.
_SERIAL_DATES = (32_874, 60_000)


class Times(NamedTuple):
    """A column of times: numbers in the user's unit, or durations or dates in microseconds."""

    kind: Literal["numbers", "durations", "dates"]
    value: FloatArray
    label: str
    zoned: bool = False
    whole_days: bool = False  # dates without times of day


@dataclass(frozen=True)
class Clock:
    """How times are read, and the unit that they are given in."""

    unit: str
    dayfirst: bool | None
    time_zone: Any
    decimal: str | None

    def read(self, export: Export, column: pd.Series, time_of_day: pd.Series | None = None) -> Times:
        """Read a column without gaps, to which another may add the time of day."""
        label, kind = export.label(column), _kind_of(column)
        if time_of_day is not None and kind != "dates":
            raise ValueError(f"{label} holds {kind}. Two time columns must be the date and the time of day.")
        if kind == "dates":
            value, zoned = read_dates(export, column, self.dayfirst)
            if time_of_day is not None:
                export.refuse(column, zoned | (value % DAY > 0), "has times of its own", "Give it alone.")
                value = value + _read_times_of_day(export, time_of_day)
        elif kind == "durations":
            value = _read_durations(export, column)
        else:
            value = read_numbers(
                export, column, self.decimal, "A time is a number, a date or a duration like 31:05."
            )
        export.refuse(column, np.isnan(value), "has no time", "Fill it in, or drop those rows.")
        if kind != "dates":
            return Times(kind, value, label)
        whole_days = not (value % DAY).any()
        if self.time_zone is not None:
            return Times(kind, self._to_utc(export, column, value, zoned), label, True, whole_days)
        if zoned.any():
            export.refuse(column, ~zoned, "lacks the time zone that its other rows have", _ZONE_MEND)
        return Times(kind, value, label, bool(zoned.any()), whole_days)

    def since(self, times: Times, origin: Times | None, subject: IntArray) -> FloatArray:
        """Give the time since each row's subject's origin, in the unit."""
        size = UNITS[self.unit]
        if times.kind == "dates" and (origin is None or origin.kind != "dates"):
            found = "" if origin is None else f" {origin.label} holds {origin.kind}{_serial_hint(origin)}."
            raise ValueError(
                f"{times.label} holds dates, so origin_col must name the date from which each subject's time "
                f"counts, such as admission.{found}"
            )
        shares_axis = origin is not None and origin.kind != "dates"
        if _is_serial(times) and not (shares_axis and size == DAY) and (origin is not None or size >= DAY):
            raise ValueError(
                f"{times.label} holds numbers like {times.value[0]:g}, which may be a spreadsheet's serial "
                "dates. If so, convert them with pandas.to_datetime(column, unit='D', origin='1899-12-30'); "
                "if they are times since the origin, with pandas.to_timedelta."
            )
        from_date = origin is not None and origin.kind == "dates"
        if from_date and times.kind == "numbers" and times.value.max() * size > LIFETIME:
            raise ValueError(
                f"{times.label} holds numbers up to {times.value.max():.15g}: as {self.unit}, that is over 120 "
                "years after the origin. Set unit, correct any placeholder, or convert timestamps with "
                "pandas.to_datetime."
            )
        if origin is None or (from_date and times.kind != "dates"):
            return times.value if times.kind == "numbers" else times.value / size
        if times.zoned != origin.zoned:
            with_zone, without = (times, origin) if times.zoned else (origin, times)
            raise ValueError(f"{with_zone.label} has time zones. {without.label} has none. {_ZONE_MEND}")
        if times.kind == origin.kind:
            return (times.value - origin.value[subject]) / (1 if times.kind == "numbers" else size)
        if _is_serial(origin):
            raise ValueError(
                f"{origin.label} holds numbers{_serial_hint(origin)}. {times.label} holds durations."
            )
        return self.since(times, None, subject) - self.since(origin, None, subject)[subject]

    def length(self, value: Any, argument: str) -> Fraction:
        """Read an argument that is a number in the unit, or a duration such as '6h'."""
        try:
            if isinstance(value, str | datetime.timedelta | np.timedelta64) and not re.fullmatch(
                r"[\d. ]*", str(value)
            ):
                length = Fraction(pd.Timedelta(value) // pd.Timedelta(microseconds=1), UNITS[self.unit])
            elif isinstance(value, Real) and not isinstance(value, bool):
                length = Fraction(float(value)).limit_denominator(10**9)
            else:
                length = Fraction(-1)
        except (ValueError, OverflowError, TypeError):
            length = Fraction(-1)
        if length < 0 or (length == 0 and argument == "round_to"):
            raise ValueError(
                f"{argument} must be a positive number of {self.unit}, or a duration such as '6h'; got "
                f"{value!r}."
            )
        return length

    def _to_utc(self, export: Export, column: pd.Series, value: FloatArray, zoned: BoolArray) -> FloatArray:
        local = pd.DatetimeIndex(value[~zoned].astype(np.int64).view("M8[us]"))
        try:
            placed = local.tz_localize(self.time_zone, ambiguous="NaT", nonexistent="NaT")
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"time_zone must name a zone, such as 'Europe/Paris'; got {self.time_zone!r}."
            ) from None
        value = value.copy()
        value[~zoned] = microseconds(placed.tz_convert(None))
        export.refuse(
            column,
            np.isnan(value),
            f"has times that daylight saving in {self.time_zone} skipped or went through twice,",
            "Give those times an offset such as +01:00, or place the column with Series.dt.tz_localize and "
            "its ambiguous= and nonexistent=.",
        )
        return value


_ZONE_MEND = "Name the zone of the times without one, as in time_zone='Europe/Paris'."


def round_up(time: FloatArray, step: Fraction) -> FloatArray:
    """Move each time to the first multiple of `step` that is not before it."""
    # Dividing whole numbers rounds as the times themselves were rounded, so one on the grid stays there.
    above, below = float(step.numerator), float(step.denominator)
    multiple = np.round(time * below / above)
    return (multiple + (multiple * above / below < time)) * above / below


def _kind_of(column: pd.Series) -> Any:
    """Judge by most of a sample of the cells; the reader then names those that do not fit."""
    if column.dtype.kind in "mM":
        return "dates" if column.dtype.kind == "M" else "durations"
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        numbers = numbers[np.isfinite(numbers)]
        # The date in 20240314, 202403140600 or 20240314060000.
        day = numbers // np.select([numbers > 1e13, numbers > 1e11], [1e6, 1e4], 1)
        compact = (day >= 1900_01_01) & (day <= 2200_12_31) & (day % 10_000 <= 12_31) & (day % 100 <= 31)
        return "dates" if 2 * compact.sum() >= max(len(day), 1) and not (numbers % 1).any() else "numbers"
    sample = column.iloc[:: max(1, len(column) // 200)]
    votes = {"dates": 0, "durations": 0, "numbers": 0}
    for cell in sample[~blank(sample)]:
        if not np.isnan(parse_duration(cell)):
            votes["durations"] += 1
        else:
            votes[
                "dates"
                if looks_like_date(cell) or re.fullmatch(r"\s*(19|2[01])\d{6}\s*", str(cell))
                else "numbers"
            ] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else "numbers"


def holds_dates(column: pd.Series) -> bool:
    """Whether a column seems to be dates, in any form."""
    if column.dtype.kind in "iuf" and column.between(*_SERIAL_DATES).any() and "date" in key(column.name):
        return True
    return _kind_of(column) == "dates"


def _read_durations(export: Export, column: pd.Series) -> FloatArray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "m":
        value = microseconds(column)
    else:
        codes, cells = distinct(column)
        value = spread([parse_duration(cell) for cell in cells], codes, np.nan)
    mend = "Write them as hours:minutes, such as 31:05, or drop those rows."
    export.refuse(column, np.isnan(value), "has no readable duration", mend)
    return value


def _read_times_of_day(export: Export, column: pd.Series) -> FloatArray:
    if column.dtype.kind == "m":
        return _read_durations(export, column)
    codes, cells = distinct(column)
    clocks = [parse_clock(str(cell)) if str(cell).strip() else (np.nan, False) for cell in cells]
    value = spread([np.nan if zoned else clock for clock, zoned in clocks], codes, np.nan)
    mend = "Write times as 17:05 or 5:05 PM, with any zone in time_zone=, or drop those rows."
    export.refuse(column, np.isnan(value), "has no readable time of day", mend)
    return value


def _is_serial(times: Times) -> bool:
    return (
        times.kind == "numbers"
        and _SERIAL_DATES[0] <= times.value.min() <= times.value.max() <= _SERIAL_DATES[1]
    )


def _serial_hint(times: Times) -> str:
    if not _is_serial(times):
        return ""
    return (
        f" ({messages.some(times.value, 2)}) that may be a spreadsheet's serial dates: convert them with "
        "pandas.to_datetime(column, unit='D', origin='1899-12-30')"
    )
