"""Each subject's states and recurrent events, and the stacked windows cut where those happen."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, expand_ranges
from visitwise._numerics.times import merge_ties, precision
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.risk_intervals import Intervals

ALIVE, COUNTED = "alive", "count"
UNKNOWN = -1
_MOST_STATES = 50


def final_label(code: int) -> str:
    """Name the final state of one of y's codes."""
    return f"event_{code}"


@dataclass(frozen=True)
class StateColumns:
    """The columns of states and of counts, either of which may be None, and the living states; part of saved models."""

    state_col: Hashable | None
    count_col: Hashable | None
    labels: tuple[Any, ...] = ()

    @property
    def columns(self) -> list[Column]:
        """The columns to ask `read_visits` for."""
        both = [
            Column(self.state_col, "label", allow_missing=True, labels=self.labels, role="state"),
            Column(self.count_col, allow_missing=True, role="count"),
        ]
        return [column for column in both if column.name is not None]

    def learn(self, table: VisitTable, outcomes: Outcomes) -> "StateColumns":
        """Find the living states, and warn about those that cannot count."""
        if self.state_col is None:
            return replace(self, labels=(ALIVE,))
        given = table.columns[self.state_col]
        living = self.while_living(table, outcomes).columns[self.state_col]
        labels = tuple(living.remove_unused_categories().categories)
        if not 0 < len(labels) <= _MOST_STATES:
            raise ValueError(
                f"The column of states {self.state_col!r} has {len(labels):,} labels ({messages.some(labels)}), and "
                f"may have from 1 to {_MOST_STATES}. Give state_col the column of a few states, or merge its labels."
            )
        if taken := {
            *map(final_label, outcomes.code.tolist()),
            *[COUNTED] * (self.count_col is not None),
        } & set(labels):
            raise ValueError(
                f"The column of states {self.state_col!r} has the label {messages.some(taken)}, which the results "
                "use for y's events or for counts. Final events belong in y alone; rename any other state."
            )
        source = table.last_known(living.codes >= 0, inclusive=True)
        dropped = (given.codes != living.codes) & (
            given.codes != np.where(source < 0, -1, living.codes[source])
        )
        if dropped.any():
            messages.warn(
                f"{self.state_col!r} changes at the time of the final event in {table.describe(dropped)}, to "
                f"{messages.some(given[dropped].unique())}. Those changes are dropped. If they came earlier that day, "
                "move their time a little; a final state belongs in y alone."
            )
        if (never := source[table.last_rows] < 0).any():
            messages.warn(
                f"{self.state_col!r} is never known for {messages.subjects(table.ids[never])}, so they are never at "
                "risk. If they stayed in a first state, write it on every subject's first row."
            )
        return replace(self, labels=labels)

    def while_living(self, table: VisitTable, outcomes: Outcomes) -> VisitTable:
        """Blank the states that would begin at a final event."""
        if self.state_col is None:
            return table
        values, own = table.columns[self.state_col], outcomes[table.subject]
        codes = np.where((own.code > 0) & (table.time >= own.time), -1, values.codes)
        living = pd.Categorical.from_codes(codes, dtype=values.dtype)
        return replace(table, columns=table.columns | {self.state_col: living})

    def states(self, table: VisitTable) -> IntArray:
        """Number the state just after each row."""
        if self.state_col is None:
            return np.zeros(table.n_rows, dtype=np.int64)
        values = table.columns[self.state_col]
        known = {label: k for k, label in enumerate(self.labels)}
        position = np.array([*(known.get(label, UNKNOWN) for label in values.categories), UNKNOWN])[
            values.codes
        ]
        if (unseen := (position == UNKNOWN) & (values.codes >= 0)).any():
            raise ValueError(
                f"Column {self.state_col!r} has a state that training did not see in {table.describe(unseen)}: "
                f"{messages.some(values[unseen].unique())}. Its states are {messages.some(self.labels, 12)}. Recode "
                "it, or if it is rare and fell into one fold, merge it with another."
            )
        source = table.last_known(position != UNKNOWN, inclusive=True)
        return np.where(source < 0, UNKNOWN, position[source])

    def counts(self, table: VisitTable) -> FloatArray:
        """Give each row's number of events."""
        return (
            np.zeros(table.n_rows) if self.count_col is None else np.nan_to_num(table.columns[self.count_col])
        )

    def counts_so_far(self, table: VisitTable) -> FloatArray:
        """Give the subject's events up to and at each row."""
        counts = self.counts(table)
        total = np.cumsum(counts)
        return total - (total - counts)[table.first_rows][table.subject]


class Stretches(NamedTuple):
    """Parts of the stacked windows. Each is spent in one `state`, by someone who was in the `first` at the landmark.

    `ends_at` is the row at which it ends, or -1 for a window's last, whose code is the final event's.
    """

    intervals: Intervals
    first: IntArray
    state: IntArray
    ends_at: IntArray


def split_windows(
    stack: Intervals, table: VisitTable, state: IntArray, cuts: BoolArray, horizon: float
) -> Stretches:
    """Cut each window at the marked rows within it. `state` is the one just after each row."""
    marked = np.flatnonzero(cuts)
    times, rank = np.unique(table.time[marked], return_inverse=True)
    key = table.subject[marked] * (len(times) + 1) + rank
    # This reaches a little too far, so that rounding is judged on the waits alone.
    reach = np.searchsorted(
        times, stack.origin + 1.01 * stack.stop + 1e-6 * np.abs(stack.origin), side="right"
    )
    low = np.searchsorted(marked, stack.row, side="right")
    high = np.searchsorted(key, table.subject[stack.row] * (len(times) + 1) + reach)
    window, cut = expand_ranges(low, np.maximum(high - low, 0))
    row = marked[cut]

    waits = np.r_[table.time[row] - stack.origin[window], stack.stop, horizon]
    tied = merge_ties(waits, precision(table.time), max(horizon, np.abs(table.time).max()))
    tied = np.where(tied == tied[-1], horizon, tied)
    wait, stop = tied[: len(row)], tied[len(row) : -1]
    within = wait <= stop[window]

    window = np.r_[window[within], np.arange(len(stop))]
    order = np.argsort(window, kind="stable")
    window = window[order]
    ends_at = np.r_[row[within], np.full(len(stop), -1)][order]
    stop = np.r_[wait[within], stop][order]
    opens = np.r_[True, np.diff(window) > 0]
    start = np.where(opens, 0.0, np.roll(stop, 1))
    since = np.where(opens, stack.row[window], np.roll(ends_at, 1))
    code = np.where(ends_at < 0, stack.code[window], 0)
    intervals = Intervals(stack.row[window], stack.origin[window], start, stop, code)
    kept = stop > start
    return Stretches(intervals[kept], state[stack.row[window[kept]]], state[since[kept]], ends_at[kept])
