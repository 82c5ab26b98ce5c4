"""Read `y`: a numeric outcome, or an event with its time."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise.tables import messages
from visitwise.tables.columns import Column, as_frame, as_series, read_ids, read_values
from visitwise.tables.visits import VisitTable

_EVENT_FORM = (
    "y must hold an event indicator and a time for each row of X: a structured array such as "
    "sksurv.util.Surv.from_arrays(event, time), or a frame with those two columns."
)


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
        y = np.asarray(y)
    if len(y.shape) == 1:
        parts = [as_series(y).rename("y")]
    elif several or y.shape[1] == 1:
        parts = [part for _, part in as_frame(y).items()]
        if not several:
            column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's warning about a column vector
    else:
        raise ValueError(f"y should be a 1d array with one outcome per row; got shape {y.shape}.")
    values = _read_numbers(parts, frame, id_col)
    return np.column_stack(values) if several else values[0]


def read_events(y: Any, frame: pd.DataFrame, id_col: Hashable | None) -> Outcomes:
    """Read (event, time) pairs in the user's order."""
    if y is None:
        raise ValueError(f"This estimator requires y to be passed, but the target y is None. {_EVENT_FORM}")
    if not is_event_outcome(y):
        raise ValueError(_EVENT_FORM)
    event, time = (part for _, part in as_frame(y).items())
    if time.dtype.kind == "b" or (str(event.name).lower() == "time" and event.dtype.kind != "b"):
        event, time = time, event
    if pd.api.types.infer_dtype(event, skipna=True) == "string":
        raise ValueError(
            f"The event column {event.name!r} of y holds text ({messages.some(event.dropna().unique())}). "
            "Code it 0 for censored and 1, 2, ... for the causes; visitwise.make_visit_table does that."
        )
    code, when = _read_numbers([event, time], frame, id_col)

    def refuse(bad: BoolArray, problem: str) -> None:
        if bad.any():
            codes, ids = read_ids(frame, id_col)
            raise ValueError(problem.replace("{}", messages.rows(ids[codes[bad]])))

    for part, values in ((event, code), (time, when)):
        refuse(
            np.isnan(values), f"Column {part.name!r} of y is missing (NaN) in {{}}. Fill it in or drop them."
        )
    refuse(
        (code < 0) | (code != np.round(code)),
        f"The first column of y, {event.name!r}, is no event code in {{}}. Use 0 or False for censored and "
        "1, 2, ... for the causes, and put the event before the time.",
    )
    return Outcomes(code.astype(np.int64), when)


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
            "Repeat the subject's final event and its time on all of their rows, in the order of X."
        )
    return outcomes


def read_cause(cause: Any, code: IntArray) -> int:
    """Check the cause of interest against the event codes; it is 1 when there is one kind of event."""
    if cause is None:
        if (code > 1).any():
            raise ValueError(
                f"y has competing causes (event codes {messages.some(np.unique(code[code > 0]))}). Say which "
                "one is of interest with cause=, or recode the events as True and False."
            )
        return 1
    if not isinstance(cause, Integral) or cause < 1:
        raise ValueError(f"cause must be one of y's positive event codes; got {cause!r}.")
    return int(cause)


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
