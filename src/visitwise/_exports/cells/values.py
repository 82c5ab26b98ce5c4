"""Read an export's cells as numbers, and find the user's codes for an unknown value."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export, listed
from visitwise._exports.source.numerals import LIMIT, only_reading, readings, without_limit
from visitwise._exports.source.text import (
    BOOLEANS,
    MISSING_WORDS,
    clean,
    distinct,
    is_number,
    key,
    spelling,
    spread,
)
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray

LIST_AS_MISSING = "Correct them, or list them in missing_values if they mean unknown."


class MissingCodes:
    """The user's codes for an unknown value: for all values, or by column or test."""

    def __init__(self, given: Any) -> None:
        by_name = given if isinstance(given, Mapping) else {}
        self.named = {key(name): [] if codes is None else listed(codes) for name, codes in by_name.items()}
        self.shared = [] if given is None or given is by_name else listed(given)

    def mark(self, column: pd.Series, *names: Hashable) -> BoolArray:
        """Mark the cells that hold a code given for all values, or under one of these names."""
        codes = self.shared + [code for name in names for code in self.named.get(key(name), [])]
        if not codes:
            return np.zeros(len(column), dtype=bool)
        numbers: set[Any] = {float(c) if is_number(c) else only_reading(str(c)) for c in codes} - {None}
        if column.dtype.kind in "iuf":
            single = "float32" in str(column.dtype).lower()
            stored = np.array(list(numbers), dtype=np.float32 if single else float)
            return np.isin(column.to_numpy(dtype=float, na_value=np.nan), [*numbers, *stored])
        texts = {key(code) for code in codes}
        rows, values = distinct(column)
        coded = [key(v) in texts or (bool(numbers) and only_reading(spelling(v)) in numbers) for v in values]
        return spread(coded, rows, False)

    def mark_read(self, values: Any, *names: Hashable) -> BoolArray:
        """Mark the codes that show only once the decimal mark is known, as 9999 does in '9,999'."""
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            return self.mark(pd.Series(values, copy=False), *names)
        return np.zeros(len(values), dtype=bool)


def read_numbers(
    export: Export,
    column: pd.Series,
    decimal: str | None,
    advice: str,
    *,
    limits: bool | None = None,
    marker: IntArray | None = None,
) -> FloatArray:
    """Read numbers, also from text. '1,250' takes the decimal mark that the column's other cells show.

    `limits` is the user's `detection_limits`, where that applies. `marker` tells apart the tests of a long table.
    """
    if column.dtype.kind in "iufb":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, values = distinct(_spell_booleans(column))
        read = np.full((len(values), 2), np.nan)
        unread, boolean = np.zeros((2, len(values)), dtype=bool)
        for i, value in enumerate(values):
            text = clean(value) if isinstance(value, str) else None
            text = without_limit(text) if text and limits else text
            found = readings(text) if text else (float(value),) * 2 if is_number(value) else (None, None)
            if found != (None, None):
                read[i] = found
            elif text is not None and key(text) in BOOLEANS:
                read[i] = BOOLEANS[key(text)]
                boolean[i] = True
            else:
                unread[i] = text is None or key(text) not in MISSING_WORDS
        if unread.any():
            export.refuse(
                column,
                spread(unread & (_sides(values) != 0) & (limits is False), codes, False),
                "holds detection limits, not numbers,",
                "Choose a number for each, such as the limit or half of it, or list them in missing_values. "
                "detection_limits=True reads each as its limit.",
            )
            export.refuse(column, spread(unread, codes, False), "holds values that are not numbers", advice)
        numbers = _choose_mark(export, column, read, codes, decimal)
        if boolean.any():
            marker = np.zeros(len(numbers), dtype=int) if marker is None else marker
            measured = np.bincount(marker, weights=~np.isin(numbers, [0, 1]) & ~np.isnan(numbers)) > 0
            export.refuse(
                column,
                spread(boolean, codes, False) & measured[marker],
                "holds booleans among numbers",
                advice,
            )
    export.refuse(column, np.isinf(numbers), "is infinite", advice)
    return numbers


def limit_sides(column: pd.Series) -> IntArray:
    """Give -1 for a cell such as '<0.01', 1 for one such as '>90', and 0 for the others."""
    if column.dtype.kind in "iufb":
        return np.zeros(len(column), dtype=np.int8)
    codes, values = distinct(column)
    return spread(_sides(values), codes, np.int8(0))


def _sides(values: np.ndarray) -> IntArray:
    texts = [clean(value) if isinstance(value, str) else "" for value in values]
    limits = [text if LIMIT.match(text) and key(text) != "<na>" else "" for text in texts]
    return np.array([0 if not text else -1 if text[0] in "<≤＜" else 1 for text in limits])


def _spell_booleans(column: pd.Series) -> pd.Series:
    """Write booleans among other objects as words, since True and 1 would count as one value."""
    if column.dtype != object or not pd.api.types.infer_dtype(column, skipna=True).startswith("mixed"):
        return column
    return column.map(lambda cell: str(cell) if isinstance(cell, bool | np.bool_) else cell)


def _choose_mark(
    export: Export, column: pd.Series, read: FloatArray, codes: IntArray, decimal: str | None
) -> FloatArray:
    """Give each row's number, from the distinct cells as `read` with a decimal point and with a comma."""
    known = ~np.isnan(read)
    unclear = spread(known.all(axis=1) & (read[:, 0] != read[:, 1]), codes, False)
    shown = [spread(known[:, j] & ~known[:, 1 - j], codes, False).sum() for j in range(2)]
    if decimal is None and export.decimal is not None:
        j = ".,".index(export.decimal)
        # The rest of a file may show that a mark is the decimal one, but never that it sets off thousands.
        if not shown[1 - j] and not (np.abs(read[:, j]) > np.abs(read[:, 1 - j])).any():
            decimal = export.decimal
    # One mistyped '7,4' must not turn a column of '7.350' into thousands.
    if decimal is None and (min(shown) > 0 or max(shown) < unclear.sum()):
        export.refuse(
            column,
            unclear,
            "has a mark that may be a decimal or a thousands separator",
            "Say which is the decimal mark, with decimal=',' or decimal='.'.",
        )
    preferred = ".,".index(decimal) if decimal else int(np.argmax(shown))
    chosen, other = read.T[[preferred, 1 - preferred]]
    numbers = spread(np.where(known[:, preferred], chosen, other), codes, np.nan)
    thousands = spread(np.abs(chosen) > np.abs(other), codes, False)
    if shown[1 - preferred]:
        export.refuse(
            column,
            thousands,
            f"has other cells that contradict decimal={decimal!r}, so its mark may not set off thousands",
            "Write the column with one decimal mark.",
        )
    if decimal is None and thousands.any():
        cell = column.iloc[thousands.argmax()]
        reason = f"numbers like {cell!r} in {column.name!r} were read as thousands, by its other cells"
        export.note("noted", reason, column.index[thousands])
    return numbers
