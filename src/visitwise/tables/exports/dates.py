"""Read dates and durations from text, in microseconds. Nothing with two readings is guessed."""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise.tables import messages
from visitwise.tables.exports.source import Export
from visitwise.tables.exports.text import clean, distinct, spelling, spread

SECOND = 1_000_000
DAY = 86_400 * SECOND

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for n in (3, 4, 9)}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)日?|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(_WEEKDAY + r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})")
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


def read_dates(export: Export, column: pd.Series, dayfirst: bool | None) -> Dates:
    """Read a column of dates, held as dates or as text in any mix of spellings."""
    if column.dtype.kind == "M" and "date" not in str(column.dtype).replace("datetime", ""):
        zoned = column.dt.tz is not None
        plain = column.dt.tz_convert("UTC").dt.tz_localize(None) if zoned else column
        return Dates(
            microseconds(plain.to_numpy(dtype="M8[us]", na_value=np.datetime64("NaT"))),
            np.full(len(column), zoned),
        )
    codes, cells = distinct(column)
    native = np.array([not isinstance(v, str) for v in cells], dtype=bool)
    texts = cells.copy()
    texts[native] = [spelling(v) for v in cells[native]]
    value, zoned_cell = np.full(len(texts), np.nan), np.zeros(len(texts), dtype=bool)
    iso = pd.Series(texts, dtype="string").str.fullmatch(_ISO).to_numpy(dtype=bool)
    value[iso] = microseconds(pd.to_datetime(texts[iso], format="ISO8601", errors="coerce"))
    rest = np.flatnonzero(np.isnan(value))

    def refuse(marked: BoolArray, problem: str, mend: str) -> None:
        if marked.any():
            export.refuse(column, np.isin(codes, rest[marked]), problem, mend)

    # Millions of distinct times share a few thousand days and clock times, so each part is read once.
    others = [_set_off_clock(text) if len(text) >= 12 and ":" not in text else text for text in texts[rest]]
    cuts = [found.start() if (found := _CLOCK_START.search(text)) else len(text) for text in others]
    day_code, days = distinct(pd.Series([t[:i] for t, i in zip(others, cuts, strict=True)], dtype=object))
    clock_code, clocks = distinct(pd.Series([t[i:] for t, i in zip(others, cuts, strict=True)], dtype=object))
    day = np.array([_parse_day(text) for text in days], dtype=float).reshape(-1, 3)[day_code]
    clock = np.array([parse_clock(text) for text in clocks], dtype=float).reshape(-1, 2)[clock_code]

    empty = np.array([not clean(text) for text in days], dtype=bool)[day_code] & (clocks == "")[clock_code]
    readable = ~np.isnan(day[:, :2])
    short_year = [bool(re.fullmatch(r"\d\d?[-/. ]\w+[-/. ]\d\d", clean(text))) for text in days]
    refuse(
        np.array(short_year, dtype=bool)[day_code],
        "has years of two digits, whose century and place in the date are unknown,",
        "Convert the column with pandas.to_datetime and its format, such as format='%d/%m/%y'.",
    )
    refuse(
        ~readable.any(axis=1) & ~empty,
        "holds values that are not dates",
        "Correct them, or convert the column with pandas.to_datetime and its format. A number such as 45365 "
        "is a spreadsheet's serial date; month names are read in English only.",
    )
    refuse(
        np.isnan(clock[:, 0]),
        "holds an unreadable time of day or time zone",
        "Write times as 17:05 or 5:05 PM, and zones as offsets such as +01:00: names like CST or IST stand "
        "for several. Or remove the zones and give time_zone=.",
    )
    if native.any():
        refuse(
            day[:, 2] == 1,
            "holds text among real dates",
            "A spreadsheet that converts only some dates has often swapped their day and month. Check the "
            "converted ones, or export the column as text.",
        )
    if dayfirst is None:
        only = readable & ~readable[:, ::-1]
        if only.any(axis=0).all():
            examples = messages.some(texts[rest[only.argmax(axis=0)]])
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
    refuse(np.isnan(chosen) & ~empty, f"has dates that contradict dayfirst={dayfirst}", "Check that option.")
    value[rest], zoned_cell[rest] = chosen * DAY + clock[:, 0], clock[:, 1] == 1
    return Dates(spread(value, codes, np.nan), spread(zoned_cell, codes, False))


def _set_off_clock(text: str) -> str:
    """Write 202403140600 as '20240314 06:00:00'."""
    found = _STAMP.fullmatch(text)
    return f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{found[5] or ''}" if found else text


def _parse_day(text: str) -> tuple[float, float, bool]:
    """Give the days since 1970 with the day first and with the month first, and whether order matters."""
    text = re.sub(r"( at|[ t,:_.])+$", "", clean(text).lower())
    if found := _YEAR_LAST.fullmatch(text):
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
