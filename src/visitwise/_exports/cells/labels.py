"""Read an export's cells as labels: their spellings, and their order where it is known."""

import re
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import GARBLED, key, repair, spelling, spread
from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages

# Each scale runs upwards; a slash joins the spellings of one level.
_SCALES = [
    "no/n/false/nein/non/nee yes/y/true/ja/oui/si/sí",
    "negative/neg/negativ/négatif/- equivocal/borderline/indeterminate positive/pos/positiv/positif/+",
    "negative/neg/none/nil/-/0 trace/tr/± 1+/+ 2+/++ 3+/+++ 4+/++++",
    "negative/neg/none trace/tr small moderate/mod large",
    "absent present",
    "notdetected/undetected/undetectable detected/detectable",
    "nonreactive/non-reactive reactive",
    "normal abnormal",
    "none/no/absent/normal minimal mild/slight moderate severe/marked verysevere",
    "none rare occasional few moderate many",
    "verylow low normal/medium/moderate/intermediate high veryhigh",
    "poor fair good verygood excellent",
    "never rarely sometimes often always",
    "0 i ii iii iv v",
]
# Not the signs that carry meaning, such as + and %, nor a mark between digits.
_PUNCTUATION = re.compile(r"""(?<!\d)[.,:/-]|[.,:/-](?!\d)|[;_'"`´‘’“”()\[\]{}*!?\\‐–—]""")
_RANKS = [{word: rank for rank, level in enumerate(s.split()) for word in level.split("/")} for s in _SCALES]


def scale_ranks(labels: Any) -> list[int] | None:
    """Give each label's rank on a usual scale that holds them all, such as no < yes; None if there is none."""
    keys = [re.sub(r"^(grade|stage|class|nyha)(?=.)", "", key(label)) for label in labels]
    if all(k.isdecimal() and k != key(label) for k, label in zip(keys, labels, strict=True)):
        return list(map(int, keys))
    return next(([ranks[k] for k in keys] for ranks in _RANKS if set(keys) <= ranks.keys()), None)


def note_spellings(rows: Rows, column: pd.Series, values: Any, names: list[Any], codes: IntArray) -> None:
    """Report the cells that were taken for another spelling, beyond stray spaces around them."""
    changed = [name != "" and spelling(v) != spelling(name) for v, name in zip(values, names, strict=True)]
    garbled = [
        isinstance(v, str) and name != "" and repair(v) != v for v, name in zip(values, names, strict=True)
    ]
    for marked, action, reason in (
        (changed, "merged", "spellings"),
        (garbled, "changed", "wrongly decoded text"),
    ):
        if any(marked):
            pairs = messages.some((values[i], names[i]) for i in np.flatnonzero(marked))
            rows.note(spread(marked, codes, False), action, f"{reason} in {column.name!r}: {pairs}")


def note_punctuation(export: Export, names: Any, where: str, chosen: Any = None) -> None:
    """Report names that differ only in punctuation; with `chosen`, where some are among those and some not.

    They are not merged, since CD4- is not CD4.
    """
    alike: dict[str, dict[str, Any]] = {}
    for name in names:
        if re.search(r"[^\W\d]", stem := _PUNCTUATION.sub("", key(name))):
            alike.setdefault(stem, {}).setdefault(key(name), spelling(name))
    groups = [group for group in alike.values() if len(group) > 1]
    if chosen is not None:
        meant = set(map(key, chosen))
        groups = [group for group in groups if group.keys() & meant and group.keys() - meant]
    if groups:
        shown = messages.some(sorted(tuple(sorted(group.values())) for group in groups))
        export.note("noted", f"names in {where} that differ only in punctuation were kept apart: {shown}")


def note_garbled(export: Export, names: list[Any]) -> None:
    """Report the names that look like another script read in a Western code page."""
    if odd := sorted({name for name in names if isinstance(name, str) and GARBLED.search(name)}):
        export.note("noted", f"the file may have been read with the wrong encoding: {messages.some(odd)}")
