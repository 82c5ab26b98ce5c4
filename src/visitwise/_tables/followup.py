"""Follow-up: when each subject could have come, and which rows are visits within that time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, search_scattered
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.times import merge_ties, precision, time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column
from visitwise._tables.formula import Formula
from visitwise._tables.units import read_time
from visitwise._tables.visits import VisitTable

# A wait for the first row is long from this many usual gaps between rows. This share of subjects may be exceptions.
_LONG_WAIT, _EXCEPTIONS = 5, 0.02
# A first visit is the baseline one if it comes within this share of a usual gap, for nine in ten of this many subjects.
_SHORT_WAIT, _FEWEST_SUBJECTS = 0.05, 10


@dataclass(frozen=True)
class FollowUp:
    """A table with each subject's time at risk of a visit, (start, end].

    Attributes
    ----------
    start, end : ndarray of shape (n_subjects,)
    visits : ndarray of shape (n_visits,)
        The rows that have an outcome and lie in [start, end].
    """

    table: VisitTable
    start: FloatArray
    end: FloatArray
    visits: IntArray

    @cached_property
    def is_event(self) -> BoolArray:
        """Which `visits` are events of the visit process; the others are baseline visits."""
        return self.table.time[self.visits] > self.start[self.table.subject[self.visits]]

    @cached_property
    def events(self) -> IntArray:
        """The rows of the visits after the start."""
        return self.visits[self.is_event]

    @cached_property
    def times(self) -> FloatArray:
        """The distinct times of the events."""
        return np.unique(self.table.time[self.events])

    @cached_property
    def at_risk(self) -> RiskSets:
        """The `times` that each subject's follow-up covers."""
        return RiskSets.of(self.start, self.end, self.times)

    @cached_property
    def position(self) -> tuple[IntArray, BoolArray]:
        """For each row, how many of the `times` come before it, and whether it is at one of them."""
        before = search_scattered(self.times, self.table.time, "left")
        return before, np.r_[self.times, np.nan][before] == self.table.time

    def check_start(self) -> None:
        """Warn if the first rows come very long, or very soon, after the start of follow-up."""
        table = self.table
        wait = table.time[table.first_rows] - self.start
        gaps = np.diff(table.time)[np.diff(table.subject) == 0]
        self._warn_if_long(wait, float(gaps.mean() if len(gaps) else np.ptp(table.time)))
        if len(gaps) and table.n_subjects >= _FEWEST_SUBJECTS:
            self._warn_if_short(wait, gaps.mean())

    def _warn_if_long(self, wait: FloatArray, gap: float) -> None:
        """Follow-up may start long before the rows, as on a clock of ages."""
        table = self.table
        shortest, usual = np.quantile(wait, [_EXCEPTIONS, 0.5], method="lower")
        # If visits come in bursts all waits are long, but then the shortest is nothing beside the usual one.
        if shortest > max(_LONG_WAIT * gap, usual / 4):
            late = messages.subjects(table.ids[wait >= shortest])
            messages.warn(
                f"Follow-up starts long before the rows: the first row of {late} "
                f"comes {shortest:,.4g} or more after start_of_followup, though rows are about {gap:.3g} apart. They "
                "count as followed and not coming in that time, which biases the visit rates. Set start_of_followup "
                "to the column of each subject's entry, or if they were followed, add a row with a missing y there."
            )

    def _warn_if_short(self, wait: FloatArray, gap: float) -> None:
        """Follow-up may start just before baseline visits."""
        table = self.table
        soon = (wait < _SHORT_WAIT * gap) & np.isin(table.first_rows, self.events)
        if soon.mean() >= 0.9:
            messages.warn(
                f"The first visit of {messages.subjects(table.ids[soon])} comes just after start_of_followup, as when "
                "results have a time of day and enrolment has none. These count as unplanned visits, which biases the "
                "visit rates. If they are baseline visits, set start_of_followup to a column of their times."
            )

    def known_at_visits_only(self, formula: Formula) -> list[str]:
        """List the aliases of unlagged columns whose changes are seen because of a visit.

        In a risk set the visitor would have a fresh value, and everyone else an old one.
        """
        table = self.table
        changing = {
            alias: changed
            for alias, variable in formula.variables.items()
            if variable.kind == "column" and alias != formula.time_alias
            if (changed := table.changes(table.columns[variable.column])).any()
        }
        if not changing or len(self.events) == 0:
            return []
        # At a planned time at which everyone at risk has a row, everyone's value is fresh.
        before, exact = self.position
        followed = exact & (table.time > self.start[table.subject]) & (table.time <= self.end[table.subject])
        n_rows = np.bincount(before[followed], minlength=len(self.times))
        partial = n_rows < self.at_risk.at_times(np.ones(table.n_subjects))
        later = self.events[self.events > table.first_rows[table.subject[self.events]]]
        unshared = later[partial[before[later]]]
        return [
            alias
            for alias, changed in changing.items()
            if changed[unshared].any()
            and (changed[self.visits].sum() == changed.sum() or changed[unshared].sum() > len(later) / 2)
        ]


def followup_columns(*bounds: Any) -> list[Column]:
    """List the columns that `start_of_followup` and `end_of_followup` name."""
    return [Column(bound) for bound in bounds if isinstance(bound, str)]


def read_followup(table: VisitTable, has_outcome: BoolArray, start: Any, end: Any) -> FollowUp:
    """Read `start_of_followup` and `end_of_followup`, and set aside the visits outside them.

    Without a start nothing is too early, and without an end follow-up stops at the last row.
    """
    first = np.full(table.n_subjects, -np.inf)
    if start is not None:
        first = read_bound(table, start, "start_of_followup")
    last = np.full(table.n_subjects, np.inf) if end is None else read_bound(table, end, "end_of_followup")
    if start is not None or end is not None:
        table, first, last = _align(table, first, last)
    if end is None:
        last = np.maximum(table.time[table.last_rows], first)
    if (last < first).any():
        raise ValueError(
            "end_of_followup comes before start_of_followup for "
            f"{messages.subjects(table.ids[last < first])}. Give both on the clock of the time column."
        )
    early = has_outcome & (table.time < first[table.subject])
    late = has_outcome & (table.time > last[table.subject])
    visits = np.flatnonzero(has_outcome & ~early & ~late)
    if len(visits) == 0:
        raise ValueError(
            "No visit lies between start_of_followup and end_of_followup. Give both on the clock of the "
            "time column."
        )
    for outside, side in ((early, "before start_of_followup"), (late, "after end_of_followup")):
        if outside.any():
            messages.warn(
                f"The visits {side} are left out: {table.describe(outside)}. Move that bound, or drop "
                "those rows."
            )
    return FollowUp(table, first, last, visits)


def _align(
    table: VisitTable, first: FloatArray, last: FloatArray
) -> tuple[VisitTable, FloatArray, FloatArray]:
    """Make rows and bounds equal where they differ by rounding or single precision alone."""
    share = max(precision(first, last), table.precision)
    bounds = merge_ties(np.r_[first, last])
    table = table.aligned(bounds, share)
    first, last = np.split(bounds, 2)
    # Among bounds that are as close as that, a row may have gone to another subject's. Its own then follows it.
    slack = np.maximum(share * np.abs(table.time), time_slack(0.0, np.abs(table.time).max()))
    for bound in (first, last):
        distance = np.abs(table.time - bound[table.subject])
        near = np.flatnonzero(distance <= slack)
        near = near[np.argsort(-distance[near], kind="stable")]  # the nearest row is written last
        bound[table.subject[near]] = table.time[near]
    return table, first, last


def read_bound(table: VisitTable, bound: Any, argument: str) -> FloatArray:
    """Give each subject's value of an argument that is a time or names a column."""
    if isinstance(bound, str):
        return table.per_subject(table.columns[bound], f"The {argument} column {bound!r}")
    return np.full(table.n_subjects, read_time(bound, argument, table.unit))
