"""Who is at risk, from which row, and for how long: along the visits, or stacked over landmarks."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges
from visitwise._numerics.memory import require_memory
from visitwise._numerics.scaling import weighted_quantile
from visitwise._numerics.times import merge_ties, time_slack
from visitwise._tables import messages
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.units import read_times
from visitwise._tables.visits import VisitTable


@dataclass(frozen=True)
class Intervals:
    """Periods (start, stop] at risk, sorted by the row whose values hold in them.

    Their clock is at zero at the time `origin`. `code` is the event that ends each, or 0.
    """

    row: IntArray
    origin: FloatArray
    start: FloatArray
    stop: FloatArray
    code: IntArray

    def __getitem__(self, index: Any) -> "Intervals":
        return Intervals(*(values[index] for values in vars(self).values()))

    @property
    def causes(self) -> IntArray:
        """The causes that have events at risk."""
        return np.unique(self.code[self.code > 0])


def within_followup(table: VisitTable, outcomes: Outcomes) -> tuple[VisitTable, Outcomes]:
    """Leave out visits after the end of follow-up, with a warning."""
    late = table.time > outcomes.time[table.subject]
    if late.all():
        raise ValueError(
            "Every visit comes after its subject's end of follow-up. Give y's times in the unit and from the "
            "origin of the time column."
        )
    if not late.any():
        return table, outcomes
    lost = late[table.first_rows]
    wholly = f", and with them {messages.subjects(table.ids[lost])} with no other" if lost.any() else ""
    messages.warn(
        f"{table.describe(late)} come after the end of follow-up in y, so the fit leaves them out{wholly}. "
        "Check y's times, or drop those rows."
    )
    return table.select(~late), outcomes[~lost]


def with_rows_at_entry(
    table: VisitTable, entry: FloatArray, held: Collection[Hashable], time_col: Hashable
) -> VisitTable:
    """Give those who enter before their first row a row at entry, with only that row's `held` columns."""
    late = np.flatnonzero(table.time[table.first_rows] > entry)
    if len(late) == 0:
        return table
    source = np.insert(np.arange(table.n_rows), table.first_rows[late], table.first_rows[late])
    added = table.first_rows[late] + np.arange(len(late))
    time, columns = table.time[source], {name: values[source] for name, values in table.columns.items()}
    time[added] = entry[late]
    for name, values in columns.items():
        if name == time_col or name not in held:
            values[added] = entry[late] if name == time_col else np.nan
    offsets = table.offsets + np.searchsorted(late, np.arange(table.n_subjects + 1))
    user_rows = np.delete(np.arange(len(source)), added)[table.user_rows]
    return replace(
        table, subject=table.subject[source], time=time, offsets=offsets, columns=columns, user_rows=user_rows
    )


def next_visit(table: VisitTable) -> FloatArray:
    """Give the time of the subject's next row, or infinity."""
    following = np.roll(table.time, -1)
    following[table.last_rows] = np.inf
    return following


def along_visits(table: VisitTable, outcomes: Outcomes, entry: FloatArray) -> Intervals:
    """Follow each subject from their entry, so that a hazard uses the rows strictly before it."""
    own = outcomes[table.subject]
    start, stop = np.maximum(table.time, entry[table.subject]), np.minimum(next_visit(table), own.time)
    rows = np.flatnonzero(stop > start)
    code = np.where(stop == own.time, own.code, 0)
    return Intervals(rows, np.zeros(len(rows)), start[rows], stop[rows], code[rows])


def stack_landmarks(
    table: VisitTable,
    outcomes: Outcomes,
    entry: FloatArray,
    landmarks: FloatArray,
    horizon: float,
    share: float,
    n_horizons: int = 1,
) -> Intervals:
    """Follow those at risk at each landmark, from their last row by then, for so many times `horizon`.

    `share` is the `precision` of the outcomes' times.
    """
    own = outcomes[table.subject]
    first = np.searchsorted(landmarks, np.maximum(table.time, entry[table.subject]))
    last = np.searchsorted(landmarks, np.minimum(next_visit(table), own.time))
    counts = np.maximum(last - first, 0)
    require_memory(12 * counts.sum(), f"Stacking {len(landmarks):,} landmarks", "Give fewer landmarks.")
    rows, landmark = expand_ranges(first, counts)
    remaining = own.time[rows] - landmarks[landmark]

    # Waits that differ by rounding alone are ties, and one that equals a horizon is within it.
    window = n_horizons * horizon
    tied = merge_ties(np.r_[remaining, horizon, window], share, max(window, np.abs(own.time).max()))
    remaining = np.select([tied[:-2] == tied[-2], tied[:-2] == tied[-1]], [horizon, window], tied[:-2])
    code = np.where(remaining <= window, own.code[rows], 0)
    return Intervals(rows, landmarks[landmark], np.zeros(len(rows)), np.minimum(remaining, window), code)


def choose_landmarks(
    given: Any, table: VisitTable, outcomes: Outcomes, entry: FloatArray, weights: FloatArray, horizon: float
) -> FloatArray:
    """Read the landmarks, or spread them evenly over the time in which predictions can be judged.

    That starts when a tenth of the subjects have entered. It ends at the last visit, or earlier when only
    a tenth have a horizon of follow-up left, but not before half of the visits. The grid puts each event
    within the horizon of two landmarks, with at least 10 landmarks and at most 50.
    """
    if given is not None:
        return np.unique(read_times(given, "landmarks", table.unit))
    low = weighted_quantile(entry, 0.1, weights, lower=True)
    half = weighted_quantile(
        np.maximum(table.time, entry[table.subject]), 0.5, weights[table.subject], lower=True
    )
    high = max(
        low, half, min(table.time.max(), weighted_quantile(outcomes.time, 0.9, weights, lower=True) - horizon)
    )
    grid = np.linspace(low, high, int(np.clip(np.ceil(2 * (high - low) / horizon - 1e-6) + 1, 10, 50)))
    # Rounding must not decide whether a visit or an event on a landmark comes before it.
    known = np.unique(np.r_[table.time, entry, outcomes.time])
    slack = time_slack(horizon, np.abs(known).max())
    nearest = known[np.searchsorted(known, grid + slack, side="right") - 1]
    return np.unique(np.where(grid - nearest <= slack, nearest, grid))
