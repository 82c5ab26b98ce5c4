"""Tell the markers whose results are labels, such as yes and no, from numbers with words among them."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from visitwise._exports.cells.labels import note_punctuation, note_spellings, scale_ranks
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import (
    BOOLEANS,
    MISSING_WORDS,
    check_decoded,
    distinct,
    key,
    spelling,
    spread,
    unify,
)
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages

_MAX_LEVELS = 20  # more than this is free text
_NUMBER = re.compile(r"\s*[-+<>=]*\s*[\d.,]*\d[.,]?\s*")
# What a laboratory writes in place of a result.
_NO_RESULT = re.compile(
    r"not(done|tested|available)|nd|ha?emoly[sz].*|clotted|cancell?ed|pending|see.*|qns|insufficient.*|error|"
    r"invalid|unknown|missing"
)


def read_labelled(
    rows: Rows, cells: pd.Series, marker: IntArray, names: list[Hashable], any_words: bool
) -> tuple[FloatArray, dict[int, pd.CategoricalDtype]]:
    """Give the labelled markers' levels, and each cell's code among them; NaN for the other markers' cells.

    Without `any_words`, only a usual scale such as no < yes counts as labels.
    """
    value: FloatArray = np.full(len(cells), np.nan)
    levels: dict[int, pd.CategoricalDtype] = {}
    if cells.dtype.kind in "iufbmM":
        return value, levels
    codes, found = distinct(cells)
    worded = [isinstance(v, str) and not _NUMBER.fullmatch(v) and key(v) not in MISSING_WORDS for v in found]
    for j in np.unique(marker[spread(worded, codes, False)]).tolist():
        own = np.flatnonzero((marker == j) & (codes >= 0))
        used, code = np.unique(codes[own], return_inverse=True)
        if len(used) > 10 * _MAX_LEVELS and cells.dtype != "category":
            continue
        labels = ["" if key(label) in MISSING_WORDS else label for label in unify(found[used], code)]
        declared = _declared(cells, found[used], whole=bool((marker == j).all()))
        if declared is not None:
            levels[j] = declared
            labels = list(found[used])
        elif ordered := _on_a_scale(labels, code):
            levels[j], labels = ordered
        elif any_words and _are_categories(set(labels) - {""}):
            levels[j] = pd.CategoricalDtype(sorted(set(labels) - {""}))
            reason = f"{names[j]!r} holds labels in no known order: {messages.some(levels[j].categories, 8)}"
            rows.note(own, "noted", reason)
            note_punctuation(rows.export, labels, repr(names[j]))
        else:
            continue
        check_decoded(found[used], rows.export.label(cells))
        note_spellings(rows[own], cells, found[used], labels, code)
        position = levels[j].categories.get_indexer(labels)
        value[own] = np.where(position < 0, np.nan, position)[code]
    return value, levels


def _declared(cells: pd.Series, labels: np.ndarray, *, whole: bool) -> pd.CategoricalDtype | None:
    """Give the levels of an ordered categorical of words: all of them, if the `whole` column is one marker."""
    if not (isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered):
        return None
    if (
        any(_NUMBER.fullmatch(spelling(label)) for label in labels)
        or set(map(key, labels)) <= BOOLEANS.keys()
    ):
        return None
    levels = cells.cat.categories
    return pd.CategoricalDtype(levels if whole else levels[levels.isin(labels)], ordered=True)


def _on_a_scale(labels: list[str], code: IntArray) -> tuple[pd.CategoricalDtype, list[str]] | None:
    """Order labels by a usual scale, and give each the most common spelling of its level."""
    counts = pd.Series(np.bincount(code), index=labels).groupby(level=0).sum().drop("", errors="ignore")
    by_count = counts.sort_values(ascending=False, kind="stable").index.tolist()
    # True and false alone are read as 1 and 0, and a lone dash is no result.
    if set(map(key, by_count)) <= {*BOOLEANS, "-", "0"} or (ranks := scale_ranks(by_count)) is None:
        return None
    chosen = dict(zip(reversed(ranks), reversed(by_count), strict=True))
    level_of = {label: chosen[rank] for label, rank in zip(by_count, ranks, strict=True)}
    dtype = pd.CategoricalDtype([chosen[rank] for rank in sorted(chosen)], ordered=True)
    return dtype, [level_of.get(label, "") for label in labels]


def _are_categories(labels: set[str]) -> bool:
    """Whether labels are a few words, and neither numbers with a unit nor remarks in place of results."""
    if len(labels) > _MAX_LEVELS or not all(label[0].isalpha() for label in labels):
        return False
    keys = set(map(key, labels))
    return not (keys <= BOOLEANS.keys() or all(map(_NO_RESULT.fullmatch, keys - BOOLEANS.keys())))
