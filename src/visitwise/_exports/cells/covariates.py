"""Read a column that no argument gave a role to, as numbers or as labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.cells.labels import note_garbled, note_punctuation, note_spellings, scale_ranks
from visitwise._exports.cells.values import LIST_AS_MISSING, read_numbers
from visitwise._exports.source.numerals import is_numeral
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import (
    BOOLEANS,
    MISSING_WORDS,
    NULL_WORDS,
    check_decoded,
    distinct,
    key,
    spelling,
    spread,
    unify,
)
from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages

_ADVICE = (
    f"{LIST_AS_MISSING} If they are labels, use astype('category'); covariates= chooses the columns to keep."
)


def read_covariate(
    rows: Rows,
    column: pd.Series,
    decimal: str | None,
    *,
    limits: bool | None = None,
    advice: str = _ADVICE,
    how_to_blank: str = "list them in missing_values",
) -> Any:
    """Read the cells of `rows` as numbers if most of them are, and else as labels."""
    export = rows.export
    if column.dtype.kind in "mM" or (column.dtype.kind in "iub" and not column.hasnans):
        return column.array
    if column.dtype.kind in "iufb":
        return read_numbers(export, column, decimal, LIST_AS_MISSING)
    codes, values = distinct(column)
    texts = [spelling(v) for v in values]
    if isinstance(column.dtype, pd.CategoricalDtype):
        _note_doubtful_labels(rows, column, texts, codes, how_to_blank)
        return column.array
    check_decoded(values, export.label(column))
    keys = [key(text) for text in texts]
    filled = spread([k not in MISSING_WORDS for k in keys], codes, False)
    if spread([k in BOOLEANS for k in keys], codes, False).all():
        return read_numbers(export, column, decimal, advice) == 1
    numeral = np.array(
        [k in BOOLEANS or is_numeral(text) for k, text in zip(keys, texts, strict=True)], dtype=bool
    )
    if 2 * spread(numeral, codes, False).sum() >= filled.sum():
        if not any(re.fullmatch(r"0\d+", text) for text in texts):  # a code such as 007
            return read_numbers(export, column, decimal, advice, limits=limits)
        export.note("noted", f"{column.name!r} has leading zeros, so it was read as labels, not as numbers")
    elif numeral.any() and not scale_ranks(texts):
        words = [text for text, n in zip(texts, numeral, strict=True) if text and not n]
        if not any(re.search(r"\d", word) for word in words):  # as stages 1, 2a and 2b do
            reason = (
                f"{column.name!r} has numbers among words ({messages.some(words)}), and was read as labels; if "
                f"the words mean unknown, {how_to_blank}"
            )
            rows.note(spread(numeral, codes, False), "noted", reason)
    null = np.array(
        [k in NULL_WORDS - {""} and text != "Nan" for k, text in zip(keys, texts, strict=True)], dtype=bool
    )
    rows.note(
        spread(null, codes, False), "changed", f"{messages.some(values[null])} in {column.name!r}, now NaN"
    )
    labels = ["" if is_null else label for label, is_null in zip(unify(values, codes), null, strict=True)]
    note_spellings(rows, column, values, labels, codes)
    note_garbled(export, labels)
    note_punctuation(export, labels, repr(column.name))
    _note_doubtful_labels(rows, column, labels, codes, how_to_blank)
    levels = pd.Index(sorted(set(labels) - {""}))
    return pd.Categorical.from_codes(spread(levels.get_indexer(labels), codes, -1), categories=levels)


def as_integers(values: Any, column: pd.Series) -> Any:
    """Give numbers that were read from text the type that pandas would have: integers, if written as such."""
    if not (isinstance(values, np.ndarray) and values.dtype.kind == "f") or np.isnan(values).any():
        return values
    codes, cells = distinct(column)
    texts = [spelling(cell) for cell in cells]
    whole = all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts)
    return np.array(list(map(int, texts)), dtype=np.int64)[codes] if whole else values


def _note_doubtful_labels(
    rows: Rows, column: pd.Series, labels: list[str], codes: IntArray, how: str
) -> None:
    """Report the labels that may mean unknown, as 'NA' may."""
    doubtful = [
        bool(label) and (key(label) in MISSING_WORDS or label in ("None", ".", "-", "?")) for label in labels
    ]
    if any(doubtful) and not scale_ranks([label for label in labels if label]):
        shown = messages.some(sorted({label for label, d in zip(labels, doubtful, strict=True) if d}))
        reason = f"{column.name!r} keeps {shown} as labels; if they mean unknown, {how}"
        rows.note(spread(doubtful, codes, False), "noted", reason)
