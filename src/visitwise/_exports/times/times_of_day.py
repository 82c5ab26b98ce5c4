"""Read durations and times of day, which may look alike."""

import re

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._exports.source.text import distinct, spelling, spread
from visitwise._exports.times.dates import microseconds, parse_clock, parse_duration
from visitwise._numerics.arrays import FloatArray


def read_durations(export: Export, column: pd.Series) -> FloatArray:
    """Read durations, in microseconds."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "m":
        value = microseconds(column)
    else:
        codes, cells = distinct(column)
        value = spread([parse_duration(cell) for cell in cells], codes, np.nan)
    advice = "Write them as hours:minutes, such as 31:05, or drop those rows."
    export.refuse(column, np.isnan(value), "has no readable duration", advice)
    return value


def read_times_of_day(export: Export, column: pd.Series) -> FloatArray:
    """Read 17:05, 5:05 PM, 1705 or 170500, in microseconds since midnight."""
    if column.dtype.kind == "m":
        return read_durations(export, column)
    codes, cells = distinct(column)
    texts = _with_colons([spelling(cell) for cell in cells])
    clocks = [parse_clock(text) if text else (np.nan, False) for text in texts]
    value = spread([np.nan if zoned else clock for clock, zoned in clocks], codes, np.nan)
    advice = (
        "Write times as 17:05, 5:05 PM or 1705, with any zone in time_zone=, or drop those rows. Convert hours, "
        "seconds or fractions of a day with pandas.to_timedelta."
    )
    export.refuse(column, np.isnan(value), "has no readable time of day", advice)
    return value


def _with_colons(texts: list[str]) -> list[str]:
    """Write 600 as 06:00, unless the column's digits may count hours or seconds."""
    digits = [text for text in texts if re.fullmatch(r"[0-9]{1,6}", text)]
    longest, largest = max(map(len, digits), default=0), max(map(int, digits), default=0)
    with_seconds = longest == 6
    if not with_seconds and (longest > 4 or (longest < 3 and 0 < largest <= 24)):
        return texts
    padded = {text: text.zfill(6 if with_seconds else 4) for text in digits}
    return [":".join(re.findall("..", padded[text])) if text in padded else text for text in texts]
