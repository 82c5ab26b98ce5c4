"""Read an export's cells as numbers, covariates or event codes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise.tables import messages
from visitwise.tables.exports.report import Note
from visitwise.tables.exports.source import Export, blank
from visitwise.tables.exports.text import (
    GARBLED,
    check_decoded,
    clean,
    distinct,
    is_number,
    key,
    repair,
    spelling,
    spread,
    unify,
)

_SIGNS = str.maketrans("−–－＋．，’", "---+.,'")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
# A number as it is written with each decimal mark; thousands may be set off by the other one.
_WITH_MARK = {
    mark: re.compile(
        rf"[-+]? ?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_MISSING_NUMBERS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null"}  # what pandas takes, but for spaces
_LIMIT = re.compile(r"[<>≤≥]")
_BOOLEANS = {"false": 0.0, "true": 1.0}


class MissingCodes:
    """The user's codes for an unknown value: for all values, or by column or test."""

    def __init__(self, given: Any) -> None:
        self.named = (
            {key(name): _listed(c) for name, c in given.items()} if isinstance(given, Mapping) else {}
        )
        self.shared = [] if isinstance(given, Mapping) else _listed(given)

    def mark(self, column: pd.Series, *names: Hashable) -> BoolArray:
        """Mark the cells that hold a code given for all values, or under one of these names."""
        codes = self.shared + [code for name in names for code in self.named.get(key(name), [])]
        if not codes:
            return np.zeros(len(column), dtype=bool)
        numbers: set[Any] = {float(c) if is_number(c) else _only_reading(str(c)) for c in codes} - {None}
        if column.dtype.kind in "iuf":
            stored = np.array(
                list(numbers), dtype=np.float32 if "float32" in str(column.dtype).lower() else float
            )
            return np.isin(column.to_numpy(dtype=float, na_value=np.nan), [*numbers, *stored])
        texts = {key(code) for code in codes}
        rows, values = distinct(column)
        coded = [key(v) in texts or (bool(numbers) and _only_reading(spelling(v)) in numbers) for v in values]
        return spread(coded, rows, False)

    def mark_read(self, values: Any, *names: Hashable) -> BoolArray:
        """Mark the codes that show only once the decimal mark is known, as 9999 does in '9,999'."""
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            return self.mark(pd.Series(values, copy=False), *names)
        return np.zeros(len(values), dtype=bool)


def _listed(codes: Any) -> list[Any]:
    if codes is None:
        return []
    return list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]


def _readings(text: str) -> tuple[float | None, float | None]:
    """Read text with a decimal point and with a decimal comma; None where it is no such number."""
    text = text if text.isascii() else text.translate(_SIGNS)
    point, comma = (_WITH_MARK[mark].fullmatch(text) for mark in ".,")
    digits = text.replace(" ", "").replace("'", "")
    return (
        float(digits.replace(",", "")) if point else None,
        float(digits.replace(".", "").replace(",", ".")) if comma else None,
    )


def _only_reading(text: str) -> float | None:
    found = set(_readings(text)) - {None}
    return found.pop() if len(found) == 1 else None


def read_numbers(export: Export, column: pd.Series, decimal: str | None, mend: str = "") -> FloatArray:
    """Read numbers, also from text. '1,250' takes the decimal mark that the column's other cells show."""
    if column.dtype.kind in "iufb":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, values = distinct(column)
        readings = np.full((len(values), 2), np.nan)
        unread = np.zeros(len(values), dtype=bool)
        for i, value in enumerate(values):
            text = clean(value) if isinstance(value, str) else None
            found = _readings(text) if text else (float(value),) * 2 if is_number(value) else (None, None)
            if found != (None, None):
                readings[i] = found
            elif text is not None and key(text) in _BOOLEANS:
                readings[i] = _BOOLEANS[key(text)]
            else:
                unread[i] = text is None or key(text) not in _MISSING_NUMBERS
        limit = [bad and bool(_LIMIT.match(spelling(v))) for v, bad in zip(values, unread, strict=True)]
        export.refuse(
            column,
            spread(limit, codes, False),
            "holds detection limits, not numbers,",
            "Choose a number for each, such as the limit or half of it, or list them in missing_values.",
        )
        mend = f"Correct them, or list them in missing_values if they mean unknown. {mend}".strip()
        export.refuse(column, spread(unread, codes, False), "holds values that are not numbers", mend)
        known = ~np.isnan(readings)
        unclear = spread(known.all(axis=1) & (readings[:, 0] != readings[:, 1]), codes, False)
        shown = [spread(known[:, j] & ~known[:, 1 - j], codes, False).sum() for j in range(2)]
        # One mistyped '7,4' must not turn a column of '7.350' into thousands.
        if decimal is None and (min(shown) > 0 or max(shown) < unclear.sum()):
            export.refuse(
                column,
                unclear,
                "has a mark that may be a decimal or a thousands separator",
                "Say which is the decimal mark, with decimal=',' or decimal='.'.",
            )
        preferred = ".,".index(decimal) if decimal else int(np.argmax(shown))
        chosen, other = readings.T[[preferred, 1 - preferred]]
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
    export.refuse(
        column, np.isinf(numbers), "is infinite", "Correct those values, or list them in missing_values."
    )
    return numbers


def read_covariate(export: Export, column: pd.Series, decimal: str | None, note: Note) -> Any:
    """Read a subjects' column as numbers if most of it is numbers, and else as labels."""
    if column.dtype.kind in "mM" or (column.dtype.kind in "iub" and not column.hasnans):
        return column.array
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    mend = "If they are labels, use astype('category'); covariates= chooses the columns to keep."
    if column.dtype.kind in "iufb":
        return read_numbers(export, column, decimal)
    codes, values = distinct(column)
    check_decoded(values, export.label(column))
    texts = [spelling(v) for v in values]
    filled = spread([key(text) not in _MISSING_NUMBERS for text in texts], codes, False)
    if spread([key(text) in _BOOLEANS for text in texts], codes, False).all():
        return read_numbers(export, column, decimal) == 1
    numeral = [key(text) in _BOOLEANS or _readings(text.lstrip("<>≤≥= ")) != (None, None) for text in texts]
    padded = any(re.fullmatch(r"0\d+", text) for text in texts)  # a code such as 007
    if 2 * spread(numeral, codes, False).sum() >= filled.sum():
        if not padded:
            return read_numbers(export, column, decimal, mend)
        export.note("noted", f"{column.name!r} has leading zeros, so it was read as labels, not as numbers")
    labels = unify(values, codes)
    note_spellings(note, column, values, labels, codes)
    note_garbled(export, labels)
    levels = pd.Index(sorted(set(labels) - {""}))
    return pd.Categorical.from_codes(spread(levels.get_indexer(labels), codes, -1), categories=levels)


def note_spellings(note: Note, column: pd.Series, values: Any, names: list[Any], codes: IntArray) -> None:
    """Report the cells that were taken for another spelling, beyond stray spaces around them."""
    changed = [name != "" and spelling(v) != spelling(name) for v, name in zip(values, names, strict=True)]
    garbled = [
        isinstance(v, str) and name != "" and repair(v) != v for v, name in zip(values, names, strict=True)
    ]
    for marked, action, reason in (
        (changed, "merged", "spellings"),
        (garbled, "changed", "wrongly decoded text"),
    ):
        if (rows := spread(marked, codes, False)).any():
            pairs = messages.some((values[i], names[i]) for i in np.flatnonzero(marked))
            note(rows, action, f"{reason} in {column.name!r}: {pairs}")


def note_garbled(export: Export, names: list[Any]) -> None:
    """Report the names that look like another script read in a Western code page."""
    if odd := sorted({name for name in names if isinstance(name, str) and GARBLED.search(name)}):
        export.note("noted", f"the file may have been read with the wrong encoding: {messages.some(odd)}")


def read_event_codes(export: Export, column: pd.Series, labels: Mapping[Any, int] | None) -> IntArray:
    """Read the outcome as 0 for censored and 1, 2, ... for the causes."""
    if labels is not None and not (
        isinstance(labels, Mapping)
        and all(isinstance(c, Integral | np.bool_) and c >= 0 for c in labels.values())
    ):
        raise ValueError(
            "event_labels must map every label to 0 for censored or 1, 2, ... for a cause, as in "
            f"{{'alive': 0, 'dead': 1}}; got {labels!r}."
        )
    codes, values = distinct(column)
    check_decoded(values, export.label(column))
    keys = [key(value) for value in values]
    if labels is None:
        known = {k: int(k) for k in keys if k.isdecimal()} | {k: int(c) for k, c in _BOOLEANS.items()}
    else:
        known = {}
        for label, code in labels.items():
            if known.setdefault("" if pd.isna(label) else key(label), int(code)) != code:
                raise ValueError(f"event_labels gives two codes to {label!r}, apart from case and spaces.")
    events = spread([known.get(k, -1) for k in keys], codes, known.get("", -1))
    export.refuse(
        column,
        (events < 0) & blank(column),
        "has no outcome",
        "Fill it in or drop those subjects. If a blank means no event, add None: 0 to event_labels.",
    )
    garbled = any(not k.isascii() for k in keys if k not in known)
    export.refuse(
        column,
        events < 0,
        "holds labels that have no event code",
        "Give every label one, as in event_labels={'alive': 0, 'dead': 1}; 0 is censored."
        + (" If the letters look wrong, so is the encoding that the file was read with." if garbled else ""),
    )
    if labels is None and events.min() > 0 and events.max() > 1:
        raise ValueError(
            f"{export.label(column)} holds {messages.some(np.unique(events))} and no 0, so 1 may mean "
            "censored or a first cause. Say which, with event_labels={1: 0, 2: 1} or event_labels={1: 1, 2: "
            "2}."
        )
    return events
