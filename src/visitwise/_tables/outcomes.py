"""Read `y`: a numeric outcome, or an event with its time."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables import event_coding, messages
from visitwise._tables.columns import (
    HAS_OWN_INDEX,
    Column,
    as_frame,
    as_series,
    get_column,
    read_ids,
    read_values,
)
from visitwise._tables.frames import is_arrow
from visitwise._tables.headers import says_flag, says_time, words
from visitwise._tables.visits import VisitTable

_EVENT_FORM = (
    "y must hold an event indicator and a time for each row of X: a structured array such as "
    "sksurv.util.Surv.from_arrays(event, time), or a frame with those two columns."
)
_STATUS_ADVICE = (
    "With no 0, they may instead be R's status, in which 1 is censored and 2 the event: if so, give "
    "`status == 2` as the event, and no cause"
)
# Fewer subjects than this, such as a small fold, may lack a censoring by chance.
_ENOUGH_TO_BE_CENSORED = 30


@dataclass(frozen=True)
class Outcomes:
    """Event codes, 0 for censored, and the times of the events or censorings."""

    code: IntArray
    time: FloatArray

    def __getitem__(self, index: Any) -> "Outcomes":
        return Outcomes(self.code[index], self.time[index])


def read_outcome(
    y: Any, frame: pd.DataFrame, id_col: Hashable | None, *, several: bool = False
) -> FloatArray:
    """Read a regression outcome in the user's order, NaN where a row is no visit.

    It has shape (n_rows,), or (n_rows, n_outcomes) with `several`.
    """
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if not hasattr(y, "shape"):
        y = as_series(y) if is_arrow(y, "Array", "ChunkedArray") else np.asarray(y)
    if len(y.shape) == 1:
        parts = [as_series(y).rename("y")]
    elif several or y.shape[1] == 1:
        parts = [part for _, part in as_frame(y).items()]
        if not several:
            column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's warning about a column vector
    else:
        raise ValueError(f"y should be a 1d array with one outcome per row; got shape {y.shape}.")
    values = _read_numbers(parts, frame, id_col)
    _warn_if_reordered(y, frame, id_col, values)
    return np.column_stack(values) if several else values[0]


def read_events(y: Any, frame: pd.DataFrame, id_col: Hashable | None) -> Outcomes:
    """Read (event, time) pairs in the user's order."""
    if y is None:
        raise ValueError(f"This estimator requires y to be passed, but the target y is None. {_EVENT_FORM}")
    if not is_event_outcome(y):
        raise ValueError(_EVENT_FORM)
    event, time = (part for _, part in as_frame(y).items())
    if _is_plainly_time_first(event, time):
        event, time = time, event
    if pd.api.types.infer_dtype(event, skipna=True) == "string":
        raise ValueError(
            f"The event column {event.name!r} of y holds text ({messages.some(event.dropna().unique())}). "
            "Code it 0 for censored and 1, 2, ... for the causes; visitwise.make_visit_table does that."
        )
    code, when = _read_numbers([event, time], frame, id_col)
    _warn_if_reordered(y, frame, id_col, [code, when])
    if (
        event_coding.are_event_times(event.name, code, when)
        and not says_flag(time.name)
        and _is_last_seen(code, when)
    ):
        return Outcomes(*event_coding.until_event(code, when))
    if event_coding.time_comes_first((event.name, time.name), code, when) and _is_event_history(
        when, code, read_ids(frame, id_col)[0]
    ):
        event, time, code, when = time, event, when, code

    def refuse(bad: BoolArray, problem: str) -> None:
        if bad.any():
            codes, ids = read_ids(frame, id_col)
            raise ValueError(problem.replace("{}", messages.rows(ids[codes[bad]])))

    if event_coding.blank_for_the_censored(code, np.isnan(when)):
        refuse(
            np.isnan(when),
            f"Column {time.name!r} of y is missing (NaN) in {{}}. {event_coding.BLANK_FOR_THE_CENSORED}: fill "
            "it in with that.",
        )
    for part, values in ((event, code), (time, when)):
        refuse(
            np.isnan(values), f"Column {part.name!r} of y is missing (NaN) in {{}}. Fill it in or drop them."
        )
    refuse(
        (code < 0) | (code != np.round(code)),
        f"The first column of y, {event.name!r}, is no event code in {{}}. Use 0 or False for censored and "
        "1, 2, ... for the causes, and put the event before the time.",
    )
    if doubt := event_coding.censoring_doubt(f"Column {event.name!r} of y", event.name):
        messages.warn(
            f"{doubt} If they do, give `flag == 0` as the event. Once it marks the events, name it 'event'."
        )
    elif _may_be_time_first(event.name, time.name, code, when):
        messages.warn(
            f"y was read as (event, time), so column {event.name!r} holds the codes of {len(np.unique(code))} "
            "kinds of ending. If it is the time, put it second. Naming the columns 'event' and 'time' settles it."
        )
    return Outcomes(code.astype(np.int64), when)


def _is_plainly_time_first(first: pd.Series, second: pd.Series) -> bool:
    """Judge the order by the columns' types, and by the name 'time'."""
    if second.dtype.kind == "b" or (str(first.name).lower() == "time" and first.dtype.kind != "b"):
        return True
    kinds = [pd.api.types.infer_dtype(column, skipna=True) for column in (first, second)]
    if kinds[0] in ("timedelta", "timedelta64"):
        return kinds[0] != kinds[1]
    return kinds[0] not in ("boolean", "string") and (
        kinds[1] == "boolean" or (kinds[1] == "string" and says_flag(second.name))
    )


def _is_last_seen(event_time: FloatArray, other: FloatArray) -> bool:
    """Whether `other` ends the follow-up of those without an `event_time`, and is no flag."""
    censored = other[np.isnan(event_time)]
    is_flag = event_coding.are_codes(other) and not (other > 2).any()
    return len(censored) > 0 and not np.isnan(censored).any() and not is_flag


def _is_event_history(code: FloatArray, time: FloatArray, subject: IntArray) -> bool:
    """Tell survival or gap times from two outcomes of a regression, which a splitter is also shown."""
    row = np.empty(subject.max() + 1, dtype=np.int64)
    row[subject] = np.arange(len(subject))
    repeated = all(np.array_equal(v, v[row[subject]], equal_nan=True) for v in (code, time))
    return repeated or np.bincount(subject, weights=code == 0).max() <= 1


def _may_be_time_first(first: Hashable, second: Hashable, code: FloatArray, time: FloatArray) -> bool:
    """Whether neither names nor values settle the order, and the first column looks more like a time."""
    if says_flag(first) or says_time(second) or code.max() <= max(time.max(), 2):
        return False
    return event_coding.are_codes(time) and len(np.unique(code)) > max(len(np.unique(time)), 3)


def _warn_if_reordered(y: Any, frame: pd.DataFrame, id_col: Hashable | None, values: list[Any]) -> None:
    """Warn if matching y to X by pandas' labels would give other outcomes than matching by position."""
    if not isinstance(y, pd.Series | pd.DataFrame) or y.index.equals(frame.index):
        return
    if not frame.attrs.get(HAS_OWN_INDEX, True):
        return  # an array, which has no labels
    if id_col in frame.columns and y.index.equals(pd.Index(get_column(frame, id_col))):
        return  # labelled by subject, in the order of X
    labels = frame.index.to_flat_index().append(y.index.to_flat_index())
    codes = pd.factorize(labels)[0].reshape(2, -1)
    in_X, in_y = np.argsort(codes, axis=1, kind="stable")
    if (codes[0, in_X] != codes[1, in_y]).any():
        return
    if not all(np.array_equal(v[in_X], v[in_y], equal_nan=True) for v in values):
        messages.warn(
            "The indexes of X and y hold the same labels in another order, and their rows were matched by "
            "position. If X was sorted or shuffled without y, as a Pipeline's step may do, leave that out or "
            "give y.loc[X.index]. If the positions are right, give y.set_axis(X.index)."
        )


def is_event_outcome(y: Any) -> bool:
    """Whether `y` has the two columns of an event and a time."""
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names:
        return len(names) == 2
    return (y.shape if hasattr(y, "shape") else np.shape(y))[1:] == (2,)


def read_subject_outcomes(y: Any, frame: pd.DataFrame, table: VisitTable) -> Outcomes:
    """Read a survival outcome that is repeated on each subject's rows: one entry per subject."""
    by_row = read_events(y, frame, table.ids.name)
    subject = table.subject[table.user_rows]
    one_row = np.empty(table.n_subjects, dtype=np.int64)
    one_row[subject] = np.arange(len(subject))
    outcomes = by_row[one_row]
    differs = (by_row.code != outcomes.code[subject]) | (by_row.time != outcomes.time[subject])
    if differs.any():
        raise ValueError(
            f"The outcome y differs between the rows of {messages.subjects(table.ids[subject[differs]])}. "
            "Repeat the subject's final event and its time on all of their rows, in the order of X. If the ids "
            "were shuffled by scikit-learn's permutation_importance, use landmark_permutation_importance instead."
        )
    return outcomes


def read_cause(cause: Any, code: IntArray, *, y: Any = None) -> int:
    """Check the cause of interest against each subject's event code; it is 1 for one kind of event.

    A fit also passes `y`, whose names tell R's status from two causes without a censoring.
    """
    as_status = event_coding.lacks_censoring(code) and code.max() == 2
    if cause is None:
        if (code > 1).any():
            raise ValueError(
                f"y has competing causes (event codes {messages.some(np.unique(code[code > 0]))}). Say which "
                "one is of interest with cause=, or recode the events as True and False."
                + (f" {_STATUS_ADVICE}." if as_status else "")
            )
        return 1
    if not isinstance(cause, Integral) or cause < 1:
        raise ValueError(f"cause must be one of y's positive event codes; got {cause!r}.")
    if y is not None and as_status and len(code) >= _ENOUGH_TO_BE_CENSORED and _may_be_status(y, cause):
        messages.warn(
            f"y's event codes 1 and 2 were read as competing causes. {_STATUS_ADVICE}. If they are causes, "
            "name their column 'event'."
        )
    return int(cause)


def _may_be_status(y: Any, cause: Any) -> bool:
    """Whether the name of y's codes leaves it open that 1 is censored."""
    found = {word for name in as_frame(y).columns if not says_time(name) for word in words(name)}
    if found & {"event", "cause", "type", "reason", "competing"}:
        return False
    return cause == 2 or bool(found & {"dead", "death", "died", "vital"})


def event_array(code: Any, time: Any) -> np.ndarray:
    """Build scikit-survival's outcome array; the event is boolean unless causes compete."""
    code = np.asarray(code)
    y = np.empty(len(code), dtype=[("event", np.int64 if (code > 1).any() else bool), ("time", float)])
    y["event"], y["time"] = code, time
    return y


def _read_numbers(parts: list[pd.Series], frame: pd.DataFrame, id_col: Hashable | None) -> list[Any]:
    if len(parts[0]) != len(frame):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(frame):,} and {len(parts[0]):,}. "
            "Give one entry of y for each row of X, in the same order."
        )

    def row_ids(marked: BoolArray) -> pd.Index:
        codes, ids = read_ids(frame, id_col)
        return ids[codes[marked]]

    return [read_values(part, Column(part.name), row_ids) for part in parts]
