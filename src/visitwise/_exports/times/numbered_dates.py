"""Dates that are held as numbers: read them by `date_format`, and notice them without it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.times.column import LIFETIME, Times
from visitwise._numerics.arrays import FloatArray, scattered_sample
from visitwise._tables import messages
from visitwise._tables.headers import says_date
from visitwise._tables.units import DAY, SECOND, UNITS

EPOCHS = {
    "excel": "1899-12-30",
    "sas": "1960-01-01",
    "stata": "1960-01-01",
    "spss": "1582-10-14",
    "unix": "1970-01-01",
}
# A count from an epoch shows its unit by its size: (the counts below this, are of so many microseconds).
_TICKS = [(1e6, DAY), (1e11, SECOND), (1e14, 1000), (1e17, 1), (np.inf, 1e-3)]
SERIAL_DATES = (32_874, 60_000)  # how spreadsheets store the dates from 1990 to 2064
_DAY_COUNTS = 7305  # from 1980 on in SAS and Stata, and from 1990 on in R
_TIMESTAMPS = 3e8  # from 1979 on in Unix seconds
_DIGIT_FORMATS = {
    6: ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m"],
    7: ["%Y%j"],
    10: ["%Y%m%d%H", "%y%m%d%H%M"],
    12: ["%d%m%Y%H%M", "%m%d%Y%H%M"],
}
_EXCEL = "pandas.to_datetime(column, unit='D', origin='1899-12-30')"


class Suspicion(NamedTuple):
    """A reason to think that numbers are dates, and whether they cannot be times in the unit."""

    message: str
    certain: bool
    evenly_spaced: bool = True  # so that their differences are times, if in another unit


def from_epoch(numbers: FloatArray, program: str) -> tuple[FloatArray, float]:
    """Give microseconds since 1970, and the microseconds in one count."""
    known = np.abs(numbers[~np.isnan(numbers)])
    size = np.median(known) if len(known) else 0
    tick = SECOND if program == "spss" else next(tick for below, tick in _TICKS if size < below)
    start = float(np.datetime64(EPOCHS[program], "us").astype(np.int64))
    # A fraction of a day is not exact to the microsecond, so it is taken to the millisecond.
    return np.round(numbers * tick, -3 if tick == DAY else 0) + start, tick


def is_serial(times: Times) -> bool:
    """Whether all values are in the range of a spreadsheet's dates."""
    known = times.known
    return (
        times.kind == "numbers"
        and len(known) > 0
        and SERIAL_DATES[0] <= known.min() <= known.max() <= SERIAL_DATES[1]
    )


def origin_hint(origin: Times) -> str:
    """Say how to read an origin of numbers as dates."""
    if origin.kind != "numbers":
        return ""
    if is_serial(origin):
        return (
            f" ({messages.some(origin.value, 2)}) that may be a spreadsheet's serial dates: convert them with "
            f"{_EXCEL}, or give date_format={{{origin.name!r}: 'excel'}}"
        )
    return f" ({messages.some(origin.value, 2)}). {_advice(_candidates(origin.known), [origin]).rstrip('.')}"


def suspect_dates(times: Times, origin: Times | None, unit: str) -> Suspicion | None:
    """Judge numbers that are about to be taken as times in `unit`, less an origin of numbers if there is one."""
    if times.kind != "numbers" or len(known := times.known) == 0:
        return None
    size = UNITS[unit]
    axis = origin if origin is not None and origin.kind == "numbers" else None
    columns = [times] if origin is not None and axis is None else []  # on one axis, one format serves all
    if (
        is_serial(times)
        and not (origin and origin.kind != "dates" and size == DAY)
        and (origin or size >= DAY)
    ):
        return Suspicion(
            f"{times.label} holds numbers like {known[0]:g}, which may be a spreadsheet's serial dates. If so, "
            f"convert them with {_EXCEL}; if they are times since the origin, with pandas.to_timedelta. "
            + _advice(["excel"], columns, unit),
            True,
            not columns,
        )
    if origin is not None and origin.kind == "dates":
        return _suspect_beside_dates(times, origin, unit)

    base = times if axis is None else axis
    values = known if axis is None else np.r_[known, axis.known]
    start = f"{base.label} holds numbers like {base.known[0]:.15g}, which may be"
    if found := _digit_dates(values, size, paired=axis is not None):
        return Suspicion(f"{start} dates written as digits. {_advice(found[0], [], unit)}", found[1], False)
    lowest = base.known.min()
    if lowest >= _TIMESTAMPS:
        in_seconds = unit == "seconds" and lowest < _TICKS[1][0]
        if in_seconds and axis is not None:
            return None
        return Suspicion(f"{start} timestamps. {_advice(_candidates(values), [], unit)}", not in_seconds)
    if not _DAY_COUNTS <= lowest <= base.known.max() <= SERIAL_DATES[1]:
        return None
    # Months may be counted from the year 0, and hours from the start of a study.
    span = (values.max() - values.min()) * size
    certain = unit in ("weeks", "years") or (unit == "months" and span > LIFETIME)
    possible = size != DAY and not (base.known % 1).any() if axis is not None else says_date(times.name)
    if certain or possible:
        return Suspicion(f"{start} dates counted in days. {_advice(_candidates(values), [], unit)}", certain)
    return None


def _suspect_beside_dates(times: Times, origin: Times, unit: str) -> Suspicion | None:
    known = times.known
    if known.max() * UNITS[unit] > LIFETIME:
        return Suspicion(
            f"{times.label} holds numbers up to {known.max():.15g}: as {unit}, that is over 120 years after the "
            "origin. Set unit, correct any placeholder, or convert timestamps with pandas.to_datetime. "
            + _advice(_candidates(known), [times]),
            True,
            False,
        )
    # An origin this recent is no date of birth, and as dates the numbers would all follow it.
    counted = _DAY_COUNTS <= origin.known.min() / DAY <= known.min() <= known.max() <= SERIAL_DATES[1]
    counted &= UNITS[unit] >= UNITS["hours"] or says_date(times.name)  # as minutes, they are a few weeks
    digits = _digit_dates(known, UNITS[unit], paired=False)
    if not (counted or digits):
        return None
    return Suspicion(
        f"{times.label} holds numbers like {known[0]:.15g}, which were taken as {unit} since the origin but "
        f"may be dates. {_advice(_candidates(known), [times], unit)}",
        bool(digits and digits[1]),
        False,
    )


def _digit_dates(values: FloatArray, size: int, *, paired: bool) -> tuple[list[str], bool] | None:
    """Give the formats in which numbers are dates too often for chance, and whether that is certain."""
    if not (formats := _digit_formats(values)):
        return None
    n = len(np.unique(values))
    six_digits = 1e5 <= values.max() < 1e6
    if six_digits and (paired or n > 1):
        return formats, size >= DAY or n >= 20
    if values.max() < 1e5:  # YYMMDD before 2010, unless these are counts of days within a year or so
        return (formats[:1], False) if formats[0] == "%y%m%d" and n >= 6 and np.ptp(values) > 8000 else None
    return (formats, True) if n >= 6 else None


def _digit_formats(values: FloatArray) -> list[str]:
    """List the formats that read nine in ten of some numbers; the rest may be slips or placeholders."""
    sample = np.unique(values[scattered_sample(len(values), 200)])
    if sample[0] < 101 or not 1e4 <= sample[-1] < 1e12 or (sample % 1).any():
        return []
    width = len(str(int(sample[-1])))
    width += width in (5, 9, 11)  # a leading zero is lost
    texts = [f"{int(value):0{width}d}" for value in sample]
    found = []
    for form in _DIGIT_FORMATS.get(width, []):
        dates = parse_formatted(texts, form)
        if ((dates.year >= 1900) & (dates.year <= 2200)).mean() >= 0.9:
            found.append(form)
    return found


def parse_formatted(texts: list[str], form: str) -> pd.DatetimeIndex:
    """Read text by a strftime format; NaT where it does not fit. Digits get back a lost leading zero."""
    if not re.fullmatch(r"(%[YymdjHMS])+", form):
        return pd.to_datetime(texts, format=form, errors="coerce", utc="%z" in form)
    width = len(pd.Timestamp("2000-01-01").strftime(form))
    fits = max(map(len, texts), default=0) >= width - 1
    padded = [text.zfill(width) if fits else "" for text in texts]
    dates = pd.to_datetime(padded, format=form, errors="coerce")
    # strptime would also take one digit for a month or a day.
    return dates.where(dates.strftime(form) == pd.Index(padded, dtype=object))


def _candidates(values: FloatArray) -> list[str]:
    """List the values of `date_format` that are worth trying."""
    if values.max() >= 1e5 and (formats := _digit_formats(values)):
        return formats + ["unix"] * bool(values.min() >= _TIMESTAMPS)
    return ["unix", "sas", "spss"] if values.max() >= _TIMESTAMPS else ["sas", "unix", "excel"]


def _advice(formats: list[str], columns: list[Times], unit: str | None = None) -> str:
    """Name the argument that settles it: for some columns, or else for all."""

    def argument(form: str) -> str:
        return f"date_format={ {times.name: form for times in columns} or form!r}"

    others = f" (or {messages.some(formats[1:])})" if formats[1:] else ""
    plain = f"; if they are {unit}, {argument('numbers')}" if unit else ""
    zone = " Unix timestamps are in UTC, so dates beside them need time_zone=."
    return f"If they are dates, say how they are written, as in {argument(formats[0])}{others}{plain}." + (
        zone if columns and formats[0] == "unix" else ""
    )
