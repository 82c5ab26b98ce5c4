"""Turn an export's dates, durations and numbers into the time since each subject's origin."""

import datetime
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.cells.values import read_numbers
from visitwise._exports.source.export import Export, unknown
from visitwise._exports.source.report import Report
from visitwise._exports.source.text import distinct, key, spelling, spread
from visitwise._exports.times.column import LIFETIME, Kind, Times
from visitwise._exports.times.dates import (
    Dates,
    find_bare,
    is_digit_date,
    looks_like_date,
    microseconds,
    parse_duration,
    read_dates,
)
from visitwise._exports.times.numbered_dates import (
    EPOCHS,
    from_epoch,
    is_serial,
    origin_hint,
    parse_formatted,
    suspect_dates,
)
from visitwise._exports.times.rounding import difference, rounding_error
from visitwise._exports.times.times_of_day import read_durations, read_times_of_day
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, scattered_sample
from visitwise._tables import messages
from visitwise._tables.columns import Column, read_values
from visitwise._tables.messages import check_option
from visitwise._tables.units import DAY, UNITS

_ZONE_ADVICE = "Name the zone of the times without one, as in time_zone='Europe/Paris'."


@dataclass(frozen=True)
class Clock:
    """How times are read, and the unit that they are given in."""

    unit: str
    dayfirst: bool | None
    time_zone: Any
    decimal: str | None
    date_format: str | Mapping[Hashable, str] | None
    report: Report

    def __post_init__(self) -> None:
        check_option("unit", self.unit, UNITS)
        check_option("decimal", self.decimal, [None, ".", ","])
        check_option("dayfirst", self.dayfirst, [None, True, False])
        given = self.date_format
        for form in given.values() if isinstance(given, Mapping) else [] if given is None else [given]:
            if not isinstance(form, str) or not ("%" in form or form in [*EPOCHS, "numbers"]):
                raise ValueError(
                    f"date_format must be one of {messages.some([*EPOCHS, 'numbers'], 9)}, a format such as "
                    f"'%y%m%d', or a dict of these by column; got {form!r}."
                )

    def check_formats(self, time_columns: Iterable[Hashable]) -> None:
        """Raise an error if `date_format` is given for a column that holds no times."""
        known = set(map(key, time_columns))
        named = self.date_format if isinstance(self.date_format, Mapping) else {}
        if others := [name for name in named if key(name) not in known]:
            raise ValueError(f"date_format names {messages.some(others)}, which no argument reads as times.")

    def format_of(self, name: Hashable) -> str | None:
        """Give the `date_format` of a column."""
        if isinstance(self.date_format, Mapping):
            return {key(column): form for column, form in self.date_format.items()}.get(key(name))
        return self.date_format

    def read(
        self, export: Export, column: pd.Series, time_of_day: pd.Series | None = None, *, blanks: bool = False
    ) -> Times:
        """Read a column, to which another may add the time of day. Only with `blanks` may cells be empty."""
        if (blanks or column.empty) and ((empty := unknown(column)).any() or column.empty):
            filled = None if time_of_day is None else time_of_day[~empty]
            none = Times("numbers", np.zeros(0), np.zeros(0), empty[:0], column.name, export.name)
            times = none if empty.all() else self.read(export, column[~empty], filled)
            codes = np.where(empty, -1, np.cumsum(~empty) - 1)
            return times._replace(
                value=spread(times.value, codes, np.nan),
                error=spread(times.error, codes, 0.0),
                bare=spread(times.bare, codes, times.kind == "dates" and times.whole_days),
            )
        kind = self.kind_of(column)
        dates, error = self._read_formatted(export, column, kind)
        if dates is None and kind == "dates":
            dates = read_dates(export, column, self.dayfirst)
        if dates is not None:
            return self._place(export, column, dates, error, time_of_day)
        if time_of_day is not None:
            raise ValueError(
                f"{export.label(column)} holds {kind}. Two time columns must be the date and the time of day; "
                "date_format= reads dates that are held as numbers."
            )
        if kind == "durations":
            value = read_durations(export, column)
        else:
            value, error = self._read_numbers(export, column)
        export.refuse(column, np.isnan(value), "has no time", "Fill it in, or drop those rows.")
        return Times(kind, value, error, np.zeros(len(value), dtype=bool), column.name, export.name)

    def check_numbers(self, times: Times, origin: Times | None, *, any_unit: bool = False) -> None:
        """Refuse, or warn of, numbers that seem to be dates. With `any_unit`, counts of time only warn."""
        if self.format_of(times.name) == "numbers":
            return
        if suspicion := suspect_dates(times, origin, self.unit):
            if suspicion.certain and not (any_unit and suspicion.evenly_spaced):
                raise ValueError(suspicion.message)
            self.report.doubt(times.table, suspicion.message)

    def since(self, times: Times, origin: Times | None, subject: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give the time since each row's subject's origin, in the unit, and a bound on its rounding error."""
        if times.kind == "dates" and (origin is None or origin.kind != "dates"):
            found = "" if origin is None else f" {origin.label} holds {origin.kind}{origin_hint(origin)}."
            raise ValueError(
                f"{times.label} holds dates, so origin_col must name the date from which each subject's time "
                f"counts, such as admission.{found}"
            )
        size = 1 if times.kind == "numbers" else UNITS[self.unit]
        if origin is None or (origin.kind == "dates" and times.kind != "dates"):
            return times.value / size, times.error / size
        if times.zoned != origin.zoned:
            with_zone, without = (times, origin) if times.zoned else (origin, times)
            raise ValueError(f"{with_zone.label} has time zones. {without.label} has none. {_ZONE_ADVICE}")
        if times.kind == origin.kind != "numbers":
            return (times.value - origin.value[subject]) / size, (times.error + origin.error[subject]) / size
        if times.kind == "durations" and is_serial(origin) and self.format_of(origin.name) != "numbers":
            raise ValueError(
                f"{origin.label} holds numbers{origin_hint(origin)}. {times.label} holds durations."
            )
        (time, error), (start, start_error) = (self.since(part, None, subject) for part in (times, origin))
        return difference(time, start[subject]), error + start_error[subject]

    def past_a_lifetime(self, times: Times, since: FloatArray) -> BoolArray:
        """Mark the dates that lie over 120 years after their origin, as placeholders do."""
        return (since > LIFETIME / UNITS[self.unit]) & (times.kind == "dates")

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

    def kind_of(self, column: pd.Series) -> Kind:
        """Judge by most of a sample of the cells; the reader then names those that do not fit."""
        if column.dtype.kind in "mM":
            return "dates" if column.dtype.kind == "M" else "durations"
        plain = self.format_of(column.name) == "numbers"
        if column.dtype.kind in "iuf" and not plain and _has_year_first(column):
            return "dates"
        sample = column.iloc[scattered_sample(len(column), 400)]
        texts = [spelling(cell) for cell in sample[~unknown(sample)]]
        digits = {text for text in texts if is_digit_date(text)}
        # 105 days are 9072000 seconds, so one or two such numbers prove nothing in that unit.
        if plain or (self.unit == "seconds" and len(digits) < 3 and self.dayfirst is None):
            digits = set()
        if column.dtype.kind in "iufb":
            return "dates" if 2 * sum(text in digits for text in texts) > len(texts) else "numbers"
        votes: dict[Kind, int] = {"dates": 0, "durations": 0, "numbers": 0}
        for cell, text in zip(sample[~unknown(sample)], texts, strict=True):
            dated = looks_like_date(cell) or text in digits or re.fullmatch(r"(19|2[01])\d{6}", text)
            if not np.isnan(parse_duration(cell)):
                votes["durations"] += 1
            else:
                votes["dates" if dated and not (plain and text.isdigit()) else "numbers"] += 1
        return max(votes, key=votes.__getitem__) if any(votes.values()) else "numbers"

    def _read_numbers(self, export: Export, column: pd.Series) -> tuple[FloatArray, FloatArray]:
        advice = "Correct them, or drop those rows. A time is a number, a date or a duration like 31:05."
        value = read_numbers(export, column, self.decimal, advice)
        if single := getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
            value = np.asarray(read_values(column, Column(column.name), None))  # 1.1, as estimators read it
        return value, rounding_error(value, single=single)

    def _read_formatted(
        self, export: Export, column: pd.Series, kind: Kind
    ) -> tuple[Dates | None, FloatArray]:
        """Read dates by `date_format`, if it applies to this column, and give their rounding error."""
        form = self.format_of(column.name)
        n = len(column)
        error = np.full(n, 0.75)  # nanoseconds are cut off, so two equal times may be a microsecond apart
        if form in EPOCHS and kind == "numbers":
            numbers, error = self._read_numbers(export, column)
            value, tick = from_epoch(numbers, form)
            return Dates(value, np.full(n, form == "unix" and tick < DAY), find_bare(value)), error * tick
        if form is None or "%" not in form or column.dtype.kind in "mM":
            return None, error
        codes, cells = distinct(column)
        parsed = parse_formatted([spelling(cell) for cell in cells], form)
        value = spread(microseconds(parsed if parsed.tz is None else parsed.tz_convert(None)), codes, np.nan)
        if np.isnan(value).all() and not isinstance(self.date_format, Mapping):
            return None, error  # the format is meant for other columns
        problem = f"holds values that are not dates in the format {form!r}"
        advice = "Correct them, or give each column its own format: date_format={column: format}."
        export.refuse(column, np.isnan(value) & ~unknown(column), problem, advice)
        return Dates(value, np.full(n, parsed.tz is not None), find_bare(value)), error

    def _place(
        self,
        export: Export,
        column: pd.Series,
        dates: Dates,
        error: FloatArray,
        time_of_day: pd.Series | None,
    ) -> Times:
        """Add the time of day to dates, and put them in UTC if their zone is known."""
        value, zoned, bare = dates
        if time_of_day is not None:
            export.refuse(column, zoned | (value % DAY > 0), "has times of its own", "Give it alone.")
            value = value + read_times_of_day(export, time_of_day)
            bare = np.full(len(value), not (value % DAY).any())
        export.refuse(column, np.isnan(value), "has no time", "Fill it in, or drop those rows.")
        if self.time_zone is not None:
            value = self._to_utc(export, column, value, zoned)
            zoned = np.ones(len(value), dtype=bool)
        if zoned.any():
            export.refuse(column, ~zoned, "lacks the time zone that its other rows have", _ZONE_ADVICE)
        return Times("dates", value, error, bare, column.name, export.name, bool(zoned.any()))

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


def _has_year_first(column: pd.Series) -> bool:
    """Whether most numbers are like 20240314, 202403140600 or 20240314060000."""
    numbers = column.to_numpy(dtype=float, na_value=np.nan)
    numbers = numbers[np.isfinite(numbers)]
    if not (numbers >= 1900_01_01).any():
        return False
    day = numbers // np.select([numbers > 1e13, numbers > 1e11], [1e6, 1e4], 1)
    compact = (day >= 1900_01_01) & (day <= 2200_12_31) & (day % 10_000 <= 12_31) & (day % 100 <= 31)
    return 2 * compact.sum() >= len(day) and not (numbers % 1).any()
