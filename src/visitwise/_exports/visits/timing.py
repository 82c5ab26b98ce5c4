"""Read when each result was known, and place it within its subject's follow-up."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.source.rows import Rows
from visitwise._exports.source.text import key
from visitwise._exports.times.checks import check_digit_clocks, check_short_durations, read_times
from visitwise._exports.times.clock import Clock
from visitwise._exports.times.column import Times
from visitwise._exports.times.rounding import equate, round_up, snap
from visitwise._exports.visits.subjects import Ends, PatientList
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._tables.units import DAY, UNITS


class Grid(NamedTuple):
    """Where results may lie: on multiples of a `step`, and from the `earliest` time on."""

    step: Fraction | None
    earliest: float  # minus infinity keeps the whole history at its own times

    @classmethod
    def read(cls, round_to: Any, lookback: Any, keep_history: bool, clock: Clock) -> "Grid":
        """Read the user's arguments."""
        step = None if round_to is None else clock.length(round_to, "round_to")
        earliest = -float(clock.length(lookback, "lookback"))
        if keep_history and earliest:
            raise ValueError("keep_history=True keeps every result at its own time, so leave out lookback.")
        return cls(step, -np.inf if keep_history else earliest)

    @property
    def looks_back(self) -> bool:
        """Whether results from before the origin move to it."""
        return -np.inf < self.earliest < 0


def read_result_times(
    rows: Rows, columns: list[pd.Series], origin: Times | None, people: PatientList
) -> Times:
    """Read when the results were known, and check that the times are what they seem."""
    labs = rows.export
    clock = people.clock
    missing = people.notation.missing
    cells = [rows.cells(column) for column in columns]
    for column in cells:
        if key(column.name) in missing.named:  # a code for all values, such as 0 or -1, may be a true time
            advice = "Fill in the times, or drop those rows."
            labs.refuse(column, missing.mark(column, column.name), "holds a missing-value code", advice)
    times = read_times(rows, cells, clock, "results", blanks=people.now is not None)
    check_short_durations(labs, times, clock, "time_col")
    check_digit_clocks(rows, cells[0], times, origin, clock, "time_col")
    clock.check_numbers(times, origin)
    if (
        origin is not None
        and origin.kind == "dates"
        and len(rows.place)
        and times.whole_days
        and not origin.whole_days
    ):
        labs.note(
            "noted",
            "the results have no times of day and the origins do, so each result counts from its day's first "
            "midnight, up to a day early",
        )
    return times


def place(
    rows: Rows,
    times: Times,
    since: tuple[FloatArray, FloatArray],
    ends: Ends,
    grid: Grid,
    unit: str,
    *,
    may_be_empty: bool,
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Give when each row was measured, the time from which it counts, and whether that is within follow-up."""
    measured, error = since
    end = ends.time[rows.subject]
    error_at_end = error + ends.error[rows.subject]
    if times.kind == "numbers":
        [measured] = equate((rows.subject, measured, error))
    measured = snap(snap(snap(measured, grid.earliest, error), 0.0, error), end, error_at_end)
    time = np.maximum(measured, 0.0) if np.isfinite(grid.earliest) else measured
    if grid.step is not None:
        time = round_up(rows.subject, time, grid.step, np.where(time == end, error_at_end, error))
        time = snap(time, end, error_at_end)
    last_day = np.where(ends.bare[rows.subject] & (not times.whole_days), DAY / UNITS[unit], 0.0)
    keep = _within_followup(rows, measured, time, grid.earliest, end, last_day)
    if not (keep.any() or may_be_empty):
        raise ValueError(
            f"No result lies within its subject's follow-up: the results' times run from {measured.min():g} "
            f"to {measured.max():g}, and follow-up from 0 to at most {end.max():g}. Check origin_col and "
            "unit."
        )
    return measured, time, keep


def _within_followup(
    rows: Rows, measured: FloatArray, time: FloatArray, earliest: float, end: FloatArray, last_day: FloatArray
) -> BoolArray:
    """Mark the rows to keep, and report the others."""
    early, late = measured < earliest, measured > end
    same_day = late & (measured < end + last_day)
    rows.note(early, "left out", "before the origin" + (", by more than lookback" if earliest else ""))
    moved = ~early & (measured < 0) & np.isfinite(earliest)
    rows.note(moved, "changed", "before the origin, within lookback: moved to time 0")
    reason = "on the last day of follow-up, which ends at midnight as its date has no time"
    rows.note(same_day, "left out", reason)
    rows.note(late & ~same_day, "left out", "after the end of follow-up")
    # To hold such a result at the end instead would put the outcome's time into X.
    rows.note(~late & (time > end), "left out", "after the end of follow-up, once rounded")
    return ~early & (time <= end)
