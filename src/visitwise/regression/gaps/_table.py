"""Read a table with one row per gap between recurrent events."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.outcomes import Outcomes, read_events
from visitwise._tables.visits import VisitTable


def read_gaps(y: Any, frame: pd.DataFrame, table: VisitTable, *, log: bool, ordered: bool) -> Outcomes:
    """Read and check (event, gap length) in the order of a table whose rows were not merged.

    A gap of zero starts when the next one does, which is an error only if the model is `ordered`.
    """
    order = np.empty(table.n_rows, dtype=np.int64)
    order[table.user_rows] = np.arange(table.n_rows)
    gaps = read_events(y, frame, table.ids.name)[order]
    length, complete = gaps.time, gaps.code == 1
    if (gaps.code > 1).any():
        raise ValueError(
            f"y has event codes above 1 in {table.describe(gaps.code > 1)}. A gap ends in an event (1 or "
            "True) or is censored (0 or False), and the event comes first in y."
        )
    if (length < 0).any():
        raise ValueError(
            f"The gap's length in y is negative in {table.describe(length < 0)}. Give lengths, not their "
            "logs: time_scale='log' takes the log."
        )
    if log and (complete & (length == 0)).any():
        raise ValueError(
            f"A gap of zero has no log, and y has one in {table.describe(complete & (length == 0))}. Drop an "
            "event that only starts the follow-up, count events at the same time as one, move the later one "
            "on by a little, such as half a day, or use time_scale='identity'."
        )
    if ordered:
        check_order(table)
    _check_sequence(table, gaps)
    return gaps


def _check_sequence(table: VisitTable, gaps: Outcomes) -> None:
    """Check that each of a subject's gaps ends in an event before the next starts."""
    if len(tied := _tied(table)):
        instant = (gaps.time == 0) & (gaps.code == 1)
        gaps = gaps[np.lexsort((~instant, table.time, table.subject))]
        _refuse_ties(table, tied[(gaps.time[tied] > 0) | (gaps.code[tied] == 0)])
    length, complete = gaps.time, gaps.code == 1
    followed = np.append(np.diff(table.subject) == 0, False)
    if (followed & ~complete).any():
        raise ValueError(
            f"A censored gap is not the subject's last in {table.describe(followed & ~complete)}. Only the "
            "end of follow-up censors a gap. If these are start-stop rows, join them into gaps with "
            "visitwise.make_gap_table."
        )
    next_start = np.append(table.time[1:], 0.0)
    slack = 1e-6 * (np.abs(table.time) + np.abs(next_start))
    overlap = followed & (table.time + length > next_start + slack)
    if overlap.any():
        messages.warn(
            f"A gap ends after the subject's next one starts in {table.describe(overlap)}. y should hold "
            "each gap's length, not the time at which it ends, and the time column its start, in the same "
            "unit."
        )


def check_order(table: VisitTable) -> None:
    """Raise an error unless the starts put each subject's gaps in order."""
    _refuse_ties(table, _tied(table))


def _tied(table: VisitTable) -> IntArray:
    return np.flatnonzero((np.diff(table.subject) == 0) & (np.diff(table.time) == 0))


def _refuse_ties(table: VisitTable, tied: IntArray) -> None:
    if len(tied):
        raise ValueError(
            f"Two gaps start at the same time for {messages.subjects(table.ids[table.subject[tied]])}, so "
            "their order is unknown. Give one row per gap, with its start in time_col, and remove repeated "
            "rows. After a gap of zero, move the event on by a little, such as half a day."
        )


def read_previous_gaps(table: VisitTable, name: Hashable, gaps: Outcomes | None, *, log: bool) -> FloatArray:
    """Give the length of the gap before each row, from the outcome or else from column `name`.

    A subject's first row gets 1, which has a log and is never used.
    """
    first = np.zeros(table.n_rows, dtype=bool)
    first[table.first_rows] = True
    given = table.columns.get(name)
    if given is not None and (cut := first & (given > 0)).any():
        raise ValueError(
            f"The shrinkage mean needs all of a subject's earlier gaps, but {name!r} is positive on the "
            f"first row of {messages.subjects(table.ids[table.subject[cut]])}. Include their earlier rows, "
            "or set it to 0 where the history starts."
        )
    if gaps is not None:
        previous = np.roll(gaps.time, 1)
        if given is not None and (wrong := ~first & ~(np.abs(given - previous) <= 1e-6 * previous)).any():
            raise ValueError(
                f"Column {name!r} is not the length in y of the row before, in {table.describe(wrong)}. Keep "
                "all of a subject's rows together, as SubjectKFold does, and leave that column unscaled."
            )
    elif given is None:
        raise ValueError(
            f"The shrinkage mean predicts from a subject's earlier gaps, but X has no column {name!r} with "
            "the length of the gap before each row. visitwise.make_gap_table makes it; previous_gap_col names it."
        )
    else:
        check_order(table)
        previous = given
        if (wrong := ~first & ~(given > 0 if log else given >= 0)).any():
            raise ValueError(
                f"Column {name!r} is missing (NaN) or not positive in {table.describe(wrong)}. After a "
                "subject's first row, give the length of the gap before."
            )
    return np.where(first, 1.0, previous)
