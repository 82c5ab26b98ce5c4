"""Read how follow-up ended, from an export's codes or labels."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export, unknown
from visitwise._exports.source.text import BOOLEANS, MISSING_WORDS, check_decoded, distinct, key, spread
from visitwise._numerics.arrays import IntArray
from visitwise._tables import event_coding, messages
from visitwise._tables.headers import words

Labels = Mapping[Any, int] | None


def read_event_codes(
    export: Export, column: pd.Series, labels: Labels, whole: pd.Series | None = None
) -> IntArray:
    """Read the outcome as 0 for censored and 1, 2, ... for the causes.

    If `column` is too small a part to show how it is coded, the `whole` column's codes count for that.
    """
    codes, values = distinct(column)
    check_decoded(values, export.label(column))
    keys = [key(value) for value in values]
    known = _read_labels(labels)
    as_coded = not names_labels(labels)
    if as_coded:
        largest = np.inf if labels is None else event_coding.MAX_CAUSES
        known |= {k: int(k) for k in keys if k.isdecimal() and int(k) <= largest}
        known |= {k: int(code) for k, code in BOOLEANS.items()}
    blank = known.get("", -1)
    events = spread([known.get(k, blank if k in MISSING_WORDS else -1) for k in keys], codes, blank)
    export.refuse(
        column,
        (events < 0) & unknown(column),
        "has no outcome",
        "Fill it in or drop those subjects. If a blank means no event, add None: 0 to event_labels"
        + ("." if set(keys) <= known.keys() | MISSING_WORDS else ", with a code for every label."),
    )
    garbled = any(not k.isascii() for k in keys if k not in known)
    export.refuse(
        column,
        events < 0,
        "holds labels that have no event code",
        "Give every label one, as in event_labels={'alive': 0, 'dead': 1}; 0 is censored."
        + (" If the letters look wrong, so is the encoding that the file was read with." if garbled else ""),
    )
    if as_coded:
        others = [] if whole is None else [int(k) for k in map(key, distinct(whole)[1]) if k.isdecimal()]
        _check_coding(export, column, np.append(events, np.array(others, dtype=np.int64)))
    return events


def names_labels(labels: Labels) -> bool:
    """Whether `event_labels` gives a code to anything but a blank."""
    return bool(_read_labels(labels).keys() - {""})


def _read_labels(labels: Labels) -> dict[str, int]:
    if labels is not None and not (
        isinstance(labels, Mapping)
        and all(isinstance(c, Integral | np.bool_) and c >= 0 for c in labels.values())
    ):
        raise ValueError(
            "event_labels must map every label to 0 for censored or 1, 2, ... for a cause, as in "
            f"{{'alive': 0, 'dead': 1}}; got {labels!r}."
        )
    known: dict[str, int] = {}
    for label, code in (labels or {}).items():
        if known.setdefault("" if pd.isna(label) else key(label), int(code)) != code:
            raise ValueError(f"event_labels gives two codes to {label!r}, apart from case and spaces.")
    return known


def _check_coding(export: Export, column: pd.Series, events: IntArray) -> None:
    """Refuse, or warn of, codes that may not have 0 for censored."""
    label = export.label(column)
    found = np.unique(events).tolist()
    if doubt := event_coding.censoring_doubt(label, column.name):
        opposite: dict[int, int] = {0: 1} | dict.fromkeys([code for code in found if code] or [1], 0)
        same = {code: code for code in opposite}
        if is_flag := bool(BOOLEANS.keys() & set(map(key, distinct(column)[1]))):
            opposite = {False: 1, True: 0}
            same = {False: 0, True: 1}
        advice = f"event_labels={opposite} if 0 is the event, or event_labels={same} if it is censored"
        if "cnsr" in words(column.name) and not is_flag:
            raise ValueError(f"{label} has CDISC's name for a flag that is 0 for an event. Give {advice}.")
        if not event_coding.lacks_censoring(events):
            export.doubt(f"{doubt} Say which, with {advice}.")
    if event_coding.lacks_censoring(events):
        found = sorted({1, *found})
        raise ValueError(
            f"{label} holds {messages.some(np.unique(events))} and no 0, so 1 may mean censored or a first cause. "
            f"Say which, with event_labels={ {code: code - 1 for code in found} } or "
            f"event_labels={ {code: code for code in found} }."
        )
