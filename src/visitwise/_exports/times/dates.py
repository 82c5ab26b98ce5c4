"""Read dates and durations from text, in microseconds. Nothing with two readings is guessed."""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._exports.source.text import clean, distinct, spelling
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, scattered_sample
from visitwise._tables import messages
from visitwise._tables.units import DAY, SECOND

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)日?|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(_WEEKDAY + r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})")
_DIGITS_YEAR_LAST = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED_MONTH = [
    re.compile(rf"{_WEEKDAY}{_DAY}[-/. ]*(?P<month>[a-z]+)[-/., ]*(?P<year>\d{{4}})"),
    re.compile(rf"{_WEEKDAY}(?P<month>[a-z]+)[-/. ]*{_DAY}[-/., ]+(?P<year>\d{{4}})"),
]
_CLOCK_START = re.compile(r"(?<!\d)\d\d?:\d\d")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?(z|utc|gmt)? ?(?:([-+])(\d\d):?(\d\d)?)?"
)
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?)?"
_STAMP = re.compile(r"\s*((?:19|2[01])\d{6})(\d\d)(\d\d)(\d\d(?:\.\d+)?)?([-+]\d{4})?\s*")  # as HL7 writes it
_DURATION = re.compile(r"([-+]?)(?:(\d+) days?,? ?\+?)?(?:(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)?")
_DATE_LIKE = re.compile(
    r"""\d[-/.年]\ ?\d\d?[-/.月]\ ?\d        # three numbers
    | \d[-/.\ ]*[^\W\d]{3,}[-/.,\ ]*\d\d    # a month's name after the day
    | [^\W\d]{3,}[-/.\ ]*\d.*\d{4}          # or before it
    | ^\d{8}[\ T]\d""",
    re.VERBOSE,
)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Dates(NamedTuple):
    """Microseconds since 1970, NaN where missing: in UTC where `zoned`, and else on the local clock."""

    value: FloatArray
    zoned: BoolArray
    bare: BoolArray  # without a time of day


class _Parts(NamedTuple):
    day_code: IntArray
    days: np.ndarray
    clock_code: IntArray
    clocks: np.ndarray


def microseconds(values: Any) -> FloatArray:
    """Convert NumPy dates or durations. Whole microseconds are exact in a float until the year 2255."""
    values = np.asarray(values)
    return np.where(np.isnat(values), np.nan, values.astype(f"{values.dtype.kind}8[us]").view(np.int64))


def parse_duration(value: Any) -> float:
    """Read hours:minutes[:seconds], with '2 days' before it or not; NaN if it is no duration."""
    if isinstance(value, datetime.time):
        value = value.isoformat()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(microseconds=1)
    found = _DURATION.fullmatch(clean(value).lower()) if isinstance(value, str) else None
    if not found or not (found[2] or found[3]):
        return np.nan
    sign = -1 if found[1] == "-" else 1
    clock = _clock(int(found[3] or 0), int(found[4] or 0), found[5])
    # As Python and pandas write it, '-1 days +23:00:00' is an hour before.
    return sign * int(found[2]) * DAY + clock if found[2] else sign * clock


def looks_like_date(value: Any) -> bool:
    """Whether a cell is meant as a date, readable or not."""
    if isinstance(value, datetime.date | np.datetime64):
        return True
    return isinstance(value, str) and bool(_DATE_LIKE.search(clean(value)) or _STAMP.fullmatch(value))


def is_digit_date(text: str) -> bool:
    """Whether digits are a date with its year of four digits last, as 14032024 and 3142024 are."""
    return bool(_DIGITS_YEAR_LAST.fullmatch(text)) and not np.isnan(_parse_day(text)[:2]).all()


def read_dates(export: Export, column: pd.Series, dayfirst: bool | None) -> Dates:
    """Read a column of dates, held as dates or as text in any mix of spellings."""
    if column.dtype.kind == "M" and "date" not in str(column.dtype).replace("datetime", ""):
        zoned = column.dt.tz is not None
        plain = column.dt.tz_convert("UTC").dt.tz_localize(None) if zoned else column
        value = microseconds(plain.to_numpy(dtype="M8[us]", na_value=np.datetime64("NaT", "us")))
        local = microseconds(column.dt.tz_localize(None).astype("M8[us]")) if zoned else value
        return Dates(value, np.full(len(column), zoned), find_bare(local))
    text, native = _as_text(column)
    dates = Dates(
        np.full(len(text), np.nan), np.zeros(len(text), dtype=bool), np.zeros(len(text), dtype=bool)
    )
    if _sample(text).str.fullmatch(_ISO).any():
        iso = text.str.fullmatch(_ISO).to_numpy(dtype=bool)
        dates.value[iso] = microseconds(pd.to_datetime(text[iso], format="ISO8601", errors="coerce"))
        dates.bare[iso] = text[iso].str.len() == len("2024-03-14")
    if len(rest := np.flatnonzero(np.isnan(dates.value))):
        index: Any = slice(None) if len(rest) == len(text) else rest
        parts = _split(text.iloc[index])
        for whole, part in zip(
            dates, _read_parts(export, column.iloc[index], parts, dayfirst, native), strict=True
        ):
            whole[index] = part
    return dates._replace(bare=dates.bare | find_bare(dates.value))


def find_bare(value: FloatArray) -> BoolArray:
    """Mark the dates that were filled out with midnight: all do fall on it, or far more than on any other time."""
    clock = value % DAY
    midnight = ~(clock > 0)
    if midnight.all():
        return midnight
    # Without a shared clock time to compare with, one result in 1,440 falls on midnight by chance.
    if midnight.sum() < max(5, len(value) / 200):
        return np.zeros(len(value), dtype=bool)
    return (clock == 0) & ((clock == 0).sum() > 3 * pd.Series(clock[~midnight]).value_counts().max())


def _sample(column: pd.Series) -> pd.Series:
    return column.iloc[scattered_sample(len(column), 400)]


def _as_text(column: pd.Series) -> tuple[pd.Series, bool]:
    """Write every cell as text, and say whether any was a date already."""
    if column.dtype != "category" and pd.api.types.infer_dtype(column, skipna=True) == "string":
        return column.fillna(""), False
    codes, cells = distinct(column)
    texts = np.array([*(v if isinstance(v, str) else spelling(v) for v in cells), ""], dtype=object)
    return pd.Series(texts[codes]), any(isinstance(v, datetime.date | np.datetime64) for v in cells)


def _split(text: pd.Series) -> _Parts:
    """Cut cells into days and clock times: millions of distinct times share a few thousand of each."""
    cuts = {found.start() for cell in _sample(text) if (found := _CLOCK_START.search(cell))}
    if len(cuts) == 1:  # one layout, so no cell need be hashed or searched whole
        cut = cuts.pop()
        parts = _Parts(*distinct(text.str.slice(0, cut)), *distinct(text.str.slice(cut)))
        if all(_CLOCK_START.match(clock) for clock in parts.clocks) and not any(
            ":" in day[:-1] or day[-1:].isdigit() for day in parts.days
        ):
            return parts
    codes, cells = distinct(text)
    texts = [_set_off_clock(cell) if len(cell) >= 12 and ":" not in cell else cell for cell in cells]
    at = [found.start() if (found := _CLOCK_START.search(cell)) else len(cell) for cell in texts]
    day_code, days = distinct(pd.Series([t[:i] for t, i in zip(texts, at, strict=True)], dtype=object))
    clock_code, clocks = distinct(pd.Series([t[i:] for t, i in zip(texts, at, strict=True)], dtype=object))
    return _Parts(day_code[codes], days, clock_code[codes], clocks)


def _read_parts(
    export: Export, column: pd.Series, parts: _Parts, dayfirst: bool | None, native: bool
) -> Dates:
    """Read each distinct day and clock time once. `native` says that other cells were dates already."""
    day = np.array([_parse_day(text) for text in parts.days], dtype=float)
    clock = np.array([parse_clock(text) for text in parts.clocks], dtype=float)
    bare = (parts.clocks == "")[parts.clock_code]
    readable = ~np.isnan(day[:, :2])

    def refuse(days: Any, problem: str, advice: str) -> None:
        if np.any(days):
            marked = np.asarray(days)[parts.day_code]
            blank = np.array([not clean(text) for text in parts.days])[parts.day_code] & bare
            export.refuse(column, marked & ~blank, problem, advice)

    refuse(
        [bool(re.fullmatch(r"\d\d?[-/. ]\w+[-/. ]\d\d", clean(text))) for text in parts.days],
        "has years of two digits, whose century and place in the date are unknown,",
        "Convert the column with pandas.to_datetime and its format, such as format='%d/%m/%y', or give that as "
        "date_format=, with %H:%M for a time of day.",
    )
    refuse(
        ~readable.any(axis=1),
        "holds values that are not dates",
        "Correct them, or convert the column with pandas.to_datetime and its format. A number such as 45365 "
        "is a spreadsheet's serial date; month names are read in English only.",
    )
    export.refuse(
        column,
        np.isnan(clock[:, 0])[parts.clock_code],
        "holds an unreadable time of day or time zone",
        "Write times as 17:05 or 5:05 PM, and zones as offsets such as +01:00: names like CST or IST stand "
        "for several. Or remove the zones and give time_zone=.",
    )
    refuse(
        native & (day[:, 2] == 1),
        "holds text among real dates",
        "A spreadsheet that converts only some dates has often swapped their day and month. Check the "
        "converted ones, or export the column as text.",
    )
    if dayfirst is None:
        only = readable & ~readable[:, ::-1]
        if only.any(axis=0).all():
            examples = messages.some(map(spelling, column.iloc[only[parts.day_code].argmax(axis=0)]))
            raise ValueError(
                f"{export.label(column)} mixes dates with the day first and the month first: {examples}. "
                "Write them one way."
            )
        if not only.any():
            refuse(
                readable.all(axis=1) & (day[:, 0] != day[:, 1]),
                "has dates that may have the day or the month first",
                "Say which, with dayfirst=True or dayfirst=False.",
            )
        dayfirst = not only[:, 1].any()
    chosen = day[:, 0 if dayfirst else 1]
    refuse(np.isnan(chosen), f"has dates that contradict dayfirst={dayfirst}", "Check that option.")
    value = (chosen * DAY)[parts.day_code] + clock[:, 0][parts.clock_code]
    return Dates(value, (clock[:, 1] == 1)[parts.clock_code], bare)


def _set_off_clock(text: str) -> str:
    """Write 202403140600 as '20240314 06:00:00'."""
    found = _STAMP.fullmatch(text)
    return f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{found[5] or ''}" if found else text


def _parse_day(text: str) -> tuple[float, float, bool]:
    """Give the days since 1970 with the day first and with the month first, and whether order matters."""
    text = re.sub(r"( at|[ t,:_.])+$", "", clean(text).lower())
    # Eight digits are never a date both ways: 19 and 20, with which a year starts, are no months.
    if found := _YEAR_LAST.fullmatch(text) or _DIGITS_YEAR_LAST.fullmatch(text):
        first, second, year = map(int, found.groups())
        return _days(year, second, first), _days(year, first, second), True
    days = np.nan
    if found := _YEAR_FIRST.fullmatch(text):
        days = _days(*(int(part) for part in found.groups() if part))
    for pattern in _NAMED_MONTH:
        if found := pattern.fullmatch(text):
            days = _days(int(found["year"]), _MONTHS.get(found["month"], 0), int(found["day"]))
    return days, days, False


def _days(year: int, month: int, day: int) -> float:
    with suppress(ValueError):
        return datetime.date(year, month, day).toordinal() - _EPOCH
    return np.nan


def parse_clock(text: str) -> tuple[float, bool]:
    """Give the microseconds since midnight, less any offset from UTC, and whether there was a zone."""
    if not text:
        return 0.0, False
    found = _CLOCK.fullmatch(clean(text).lower().rstrip('"'))
    if not found:
        return np.nan, False
    hour, minute, seconds, half, utc, sign, zone_hours, zone_minutes = found.groups()
    clock = _clock(int(hour) % 12 + 12 * (half == "p") if half else int(hour), int(minute), seconds)
    if clock > DAY or int(minute) > 59 or int((seconds or "0")[:2]) > 60 or (half and int(hour) > 12):
        return np.nan, False
    offset = _clock(int(zone_hours), int(zone_minutes or 0), None) * int(f"{sign}1") if sign else 0
    if abs(offset) > _clock(14, 0, None):  # no zone: a span such as 17:05-18:00
        return np.nan, False
    return clock - offset, bool(utc or sign)


def _clock(hours: int, minutes: int, seconds: str | None) -> int:
    return (3600 * hours + 60 * minutes) * SECOND + round(float((seconds or "0").replace(",", ".")) * SECOND)
