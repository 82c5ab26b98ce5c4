"""Periods at risk, from event times or start-stop rows, and the gaps that they join into."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.gaps.event_list import EventList
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._tables import messages


@dataclass
class Periods:
    """Periods at risk. `row` is the row of the events that describes each at its start, or -1."""

    subject: IntArray
    start: FloatArray
    stop: FloatArray
    event: BoolArray
    row: IntArray

    def __getitem__(self, index: Any) -> "Periods":
        return Periods(*(getattr(self, field.name)[index] for field in fields(self)))

    def followed_by(self, other: "Periods") -> "Periods":
        """Put each of `other` after its subject's periods."""
        both = Periods(*(np.r_[getattr(self, f.name), getattr(other, f.name)] for f in fields(self)))
        return both[np.argsort(both.subject, kind="stable")]

    @property
    def first(self) -> BoolArray:
        """Mark each subject's first period."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> BoolArray:
        """Mark each subject's last period."""
        return np.diff(self.subject, append=-1) != 0


def follow_up_to(end: FloatArray | None, reader: EventList, time: FloatArray, event: BoolArray) -> FloatArray:
    """Give the end of follow-up: `end`, or else each subject's last row, which must be no event."""
    ends = np.full((2, len(reader.ids)), -np.inf)
    np.fmax.at(ends, (event.astype(int), reader.subject), time)
    unknown = np.isinf(ends[0]) | (ends[0] < ends[1])
    if end is not None:
        if (earlier := ~unknown & (ends[0] < end)).any():
            messages.warn(
                f"The last row of {messages.subjects(reader.ids[earlier])} is no event, but they count as at "
                "risk after it, up to end_of_followup. If that row is their censoring, leave out that argument."
            )
        return end
    if unknown.any():
        raise ValueError(
            f"The end of follow-up is unknown for {messages.subjects(reader.ids[unknown])}. Give "
            "end_of_followup: without the censored last gaps, gaps look shorter than they are."
        )
    return ends[0]


def between_events(
    reader: EventList,
    time: FloatArray,
    resume: FloatArray,
    event: BoolArray,
    begin: FloatArray,
    end: FloatArray,
) -> Periods:
    """Make the periods that lead up to each event, and the one after a subject's last."""
    rows = np.flatnonzero(event)
    rows = rows[np.lexsort((time[rows], reader.subject[rows]))]
    subject = reader.subject[rows]
    reader.refuse(rows[resume[rows] < time[rows]], "resume_col is before the event's time in {}. Correct it.")
    reader.refuse(
        rows[time[rows] < begin[subject]],
        "An event is before the start of follow-up in {}. Drop those events, or move start_of_followup.",
    )
    if reader.subjects is None and len(np.unique(subject)) == len(reader.ids):
        messages.warn(
            "Every subject in events has an event. If others had none, list everyone in subjects=: "
            "without them, gaps look shorter than they are."
        )
    closed = Periods(subject, resume[rows], time[rows], event[rows], rows)
    everyone = np.arange(len(begin))
    last_row = np.full(len(begin), -1)
    last_row[subject[closed.last]] = rows[closed.last]
    closed.row = np.where(closed.first, -1, np.roll(rows, 1))
    closed.start = np.where(closed.first, begin[subject], resume[closed.row])
    reader.refuse(
        closed.row[np.isnan(closed.start)],
        "resume_col is missing (NaN) before a later event in {}. Fill it in.",
    )
    reader.refuse(
        rows[closed.stop < closed.start],
        "An event comes before the subject is at risk again in {}. Join the episodes that overlap.",
    )
    reader.refuse(
        rows[~closed.first & (closed.stop == np.roll(closed.stop, 1))],
        "An event repeats a subject and a time in {}. Count them as one, with drop_duplicates.",
    )
    start = np.where(last_row < 0, begin, np.append(resume, np.nan)[last_row])
    opened = Periods(everyone, start, end, np.zeros(len(begin), dtype=bool), last_row)
    return closed.followed_by(opened[start < end])


def read_periods(
    reader: EventList,
    start: FloatArray,
    stop: FloatArray,
    event: BoolArray,
    begin: FloatArray,
    end: FloatArray | None,
) -> Periods:
    """Sort and check start-stop rows, and add what the end of follow-up implies."""
    reader.refuse(stop < start, "A period stops before it starts in {}. time_col is its end, not its length.")
    order = _in_order(reader.subject, start, stop, event)
    periods = Periods(reader.subject, start, stop, event, np.arange(len(start)))[order]
    reader.refuse(
        order[~periods.first & (periods.start < np.roll(periods.stop, 1))],
        "A period starts before the subject's last one has stopped in {}. Remove repeated or overlapping "
        "rows.",
    )
    if end is None:
        return periods
    start = begin.copy()
    row = np.full(len(begin), -1)
    last = periods[periods.last]
    start[last.subject] = np.where(last.event, last.stop, np.inf)
    row[last.subject] = last.row
    opened = Periods(np.arange(len(begin)), start, end, np.zeros(len(begin), dtype=bool), row)
    return periods.followed_by(opened[start < end])


def _in_order(subject: IntArray, start: FloatArray, stop: FloatArray, event: BoolArray) -> IntArray:
    """Sort periods by subject and start. Exports often come that way."""
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(start) > 0))).all():
        return np.arange(len(start))
    return np.lexsort((event, stop, start, subject))  # a period of no length comes first


def cut(periods: Periods, end: FloatArray | None, ids: pd.Index) -> Periods:
    """Keep what lies within follow-up."""
    if end is not None:
        late = periods.stop > end[periods.subject]
        if (lost := late & periods.event).any():
            messages.warn(
                "Events after the end of follow-up were left out: "
                f"{messages.rows(ids[periods.subject[lost]])}."
            )
        periods.stop = np.minimum(periods.stop, end[periods.subject])
        periods.event = periods.event & ~late
    periods = periods[periods.event | (periods.start < periods.stop)]
    absent = np.bincount(periods.subject, minlength=len(ids)) == 0
    if absent.all():
        raise ValueError("No subject has any time at risk. Check the start and the end of follow-up.")
    if absent.any():
        messages.warn(f"Left out for having no time at risk: {messages.subjects(ids[absent])}.")
    return periods


def join(periods: Periods, ids: pd.Index) -> tuple[Periods, FloatArray]:
    """Join the periods up to each event into one gap, and give its time at risk."""
    opens = periods.first | np.roll(periods.event, 1)
    paused = ~opens & (periods.start > np.roll(periods.stop, 1))
    if paused.any():
        messages.warn(
            "A break without an event interrupts a gap of "
            f"{messages.subjects(ids[periods.subject[paused]])}. Its length counts the time at risk only. If "
            "events could have gone unseen in the break, end the subject's follow-up there."
        )
    first = np.flatnonzero(opens)
    gaps = periods[first]
    last = periods[np.append(first[1:], len(opens)) - 1]
    gaps.stop = last.stop
    gaps.event = last.event
    breaks = np.add.reduceat(np.where(paused, periods.start - np.roll(periods.stop, 1), 0.0), first)
    return gaps, gaps.stop - gaps.start - breaks
