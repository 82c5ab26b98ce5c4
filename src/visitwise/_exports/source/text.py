"""Text as people type it and programs save it: stray spaces, letter case, wrong encodings."""

import re
import unicodedata
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages

_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u200e\u200f\u2060\ufeff"))
# pandas keeps the quotes of a field that follows a space, and of Excel's ="007".
_QUOTED = re.compile(r'=?"([^"]*)"')
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
# What other scripts look like in a Western code page. No real word has four such letters in a row.
GARBLED = re.compile("[\x80-\x9f]|[\xa1-\xff]{4}|[ÂÃ][\xa0-\xbf]")

ENCODING_HINT = "Read the file again with its encoding, such as encoding='cp1252', 'utf-8' or 'utf-16'."

# What programs write for a missing value. The first are never a label; 'NA' may be North America.
NULL_WORDS = {"", "#n/a", "nan", "nat", "<na>", "null", "(null)", "\\n"}
MISSING_WORDS = NULL_WORDS | {"na", "n/a"}
BOOLEANS = {"false": 0.0, "true": 1.0}


def repair(text: str) -> str:
    """Undo the reading of UTF-8 as a Western code page: 'Ã©' was 'é'. Other text never decodes that way."""
    if not text.isascii():
        for code_page in ("cp1252", "latin-1"):
            with suppress(UnicodeError):
                return text.encode(code_page).decode("utf-8")
    return text


def clean(text: str) -> str:
    """Remove what nobody meant to type, and keep the letter case."""
    if text.isalnum() and text.isascii():
        return text
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", repair(text)).translate(_INVISIBLE)
    text = " ".join(text.split())
    quoted = text.endswith('"') and _QUOTED.fullmatch(text)
    return quoted[1].strip() if quoted else text


def spelling(value: Any) -> str:
    """Write a cell as clean text; 2.0 is '2', since an empty cell turns a column of codes into floats."""
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, bytes):
        return repair(clean(value.decode("cp1252", "replace")))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def key(value: Any) -> str:
    """Reduce a name or a label to what its spellings share: no letter case and no spaces."""
    text = unicodedata.normalize("NFKC", spelling(value)).casefold().replace(" ", "")
    return text.rstrip("0").rstrip(".") if "." in text and _PLAIN_NUMBER.fullmatch(text) else text


def is_number(value: Any) -> bool:
    """Whether a cell is a number already."""
    return isinstance(value, Real | np.bool_) or type(value).__name__ == "Decimal"


def distinct(column: pd.Series) -> tuple[IntArray, np.ndarray]:
    """Give each row's code, -1 if it is missing, and the distinct values; text is read once for each."""
    codes, found = pd.factorize(column)
    return codes, np.asarray(found, dtype=object)


def spread(values: Any, codes: IntArray, missing: Any) -> np.ndarray:
    """Give each row the entry of its code, and `missing` for -1."""
    return np.append(np.asarray(values, dtype=np.asarray(missing).dtype), missing)[codes]


def check_decoded(values: Any, what: str) -> None:
    """Raise an error if a wrong encoding has destroyed letters, so that names cannot be told apart."""
    lost = [
        v for v in values if isinstance(v, str) and not v.isascii() and re.search("[\ufffd\udc80-\udcff]", v)
    ]
    if lost:
        raise ValueError(
            f"{what} holds letters that a wrong encoding destroyed: {messages.some(lost)}. {ENCODING_HINT}"
        )


def unify(values: np.ndarray, codes: IntArray) -> list[str]:
    """Give each distinct value the most common of the spellings that share its key."""
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    spellings = [spelling(v) for v in values]
    keys = [key(v) for v in values]
    totals: dict[tuple[str, str], int] = {}
    for pair, n in zip(zip(keys, spellings, strict=True), counts, strict=True):
        totals[pair] = totals.get(pair, 0) + n
    chosen: dict[str, str] = {}
    for shared, spelled in sorted(totals, key=lambda pair: (-totals[pair], pair)):
        chosen.setdefault(shared, spelled)
    return [chosen[shared] for shared in keys]
