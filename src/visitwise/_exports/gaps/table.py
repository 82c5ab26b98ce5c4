"""Turn event times or start-stop rows into one row per gap."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.gaps.event_list import EventList
from visitwise._exports.gaps.periods import between_events, cut, follow_up_to, join, read_periods
from visitwise._exports.source.export import Export
from visitwise._exports.source.report import Report
from visitwise._exports.times.clock import Clock
from visitwise._tables.outcomes import event_array


def make_gap_table(
    events: Any,
    subjects: Any = None,
    *,
    id_col: Hashable = "id",
    time_col: Hashable = "time",
    start_col: Hashable | None = None,
    event_col: Hashable | None = None,
    resume_col: Hashable | None = None,
    start_of_followup: Any = 0,
    end_of_followup: Any = None,
    event_labels: Mapping[Any, int] | None = None,
    unit: str = "days",
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | Mapping[Hashable, str] | None = None,
    time_zone: Any = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Turn event times or start-stop rows into one row per gap, for `GapTimeRegressor`.

    A gap is the time at risk from the start of follow-up, or from an event, to the next event or the end
    of follow-up. Breaks between periods at risk do not count. Files, dates, numbers and labels are read as
    by `make_visit_table`.

    Parameters
    ----------
    events : DataFrame or path
        One row per event or, with `start_col`, one row per period at risk. A gap takes the other columns
        of its first period. Those of an event are known only once it has happened, so they go to the
        next gap, as ``previous_<name>``; without `subjects` they must be fixed for each subject.
    subjects : DataFrame or path, optional
        One row per subject, those without events included. Its columns are copied to their gaps.
    id_col : str, default="id"
        The subject, in both tables.
    time_col : str, default="time"
        The time of the event, or at which the period stops. A row without an event time enrols a
        subject who has no other.
    start_col : str, optional
        The time at which the period starts.
    event_col : str, optional
        1 or True where a row ends in an event. Without it, every event time is one.
    resume_col : str, optional
        For event times: when the subject is at risk again, such as the end of an episode. It may be
        missing for a last episode that outlasts the follow-up.
    start_of_followup : float, date or str, default=0
        When a subject's first gap starts, unless periods say so: a number, a date, or a column of either
        table. Dates count from it, or else from the subject's first period.
    end_of_followup : float, date or str, optional
        When follow-up ends, likewise. Event times need it, unless each subject's last row is a
        censoring. With periods it cuts them short, and adds the censored gap after a last event.
    event_labels : dict, optional
        The code of every label in `event_col`: 1 for an event, and 0 for none.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, default="days"
        The unit into which dates and durations are converted. Numbers stay as they are.
    decimal, dayfirst, date_format, time_zone, encoding : optional
        What settles the reading of numbers, dates and files; see `make_visit_table`.

    Returns
    -------
    X : DataFrame
        ``id``, ``time`` (the gap's start), ``gap_number`` from 1, ``previous_gap``, ``previous_break``
        (the time not at risk since that gap; only with `start_col` or `resume_col`) and the covariates.
        The previous gap and break are 0 for a first gap.
    y : structured array
        Whether each gap ended in an event, and its length.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise import make_gap_table
    >>> attacks = pd.DataFrame({"id": [1, 1], "time": [30, 80], "recovered": [35, 82]})
    >>> children = pd.DataFrame({"id": [1, 2], "end": [100, 90], "drug": [0, 1]})
    >>> X, y = make_gap_table(attacks, children, resume_col="recovered", end_of_followup="end")
    >>> X
       id  time  gap_number  previous_gap  previous_break  drug
    0   1   0.0           1           0.0             0.0     0
    1   1  35.0           2          30.0             5.0     0
    2   1  82.0           3          45.0             2.0     0
    3   2   0.0           1           0.0             0.0     1
    >>> y.tolist()
    [(True, 30.0), (True, 45.0), (False, 18.0), (False, 90.0)]
    """
    if start_col is not None and (event_col is None or resume_col is not None):
        raise ValueError(
            "With start_col, give event_col too, and no resume_col: the periods show the breaks."
        )
    if event_labels is not None and event_col is None:
        raise ValueError("event_labels gives the codes of the labels in event_col, so give that too.")
    report = Report()
    clock = Clock(unit, dayfirst, time_zone, decimal, date_format, report)
    bounds = [bound for bound in (start_of_followup, end_of_followup) if isinstance(bound, str)]
    clock.check_formats([time_col, start_col, resume_col, *bounds])
    columns = [id_col, time_col, start_col, event_col, resume_col, *bounds]
    event_table = Export(events, "events", report, encoding, id_col, [columns, event_labels]).using(columns)
    subject_table = None
    if subjects is not None:
        subject_table = Export(subjects, "subjects", report, encoding, id_col, [columns, event_labels]).using(
            id_col, bounds
        )
    reader = EventList(event_table, subject_table, id_col, clock)
    end, begin, time, start, resume = reader.timeline(
        time_col, start_col, resume_col, start_of_followup, end_of_followup
    )
    event = reader.timed(time) if event_col is None else reader.flags(event_col, time, event_labels)
    if start is None:
        end = follow_up_to(end, reader, time, event)
        periods = between_events(reader, time, time if resume is None else resume, event, begin, end)
    else:
        reader.refuse(
            (start < begin[reader.subject])
            & (isinstance(start_of_followup, str | datetime.date | np.datetime64) or begin.any()),
            "A period starts before start_of_followup in {}. Drop or shorten those periods.",
        )
        periods = read_periods(reader, start, time, event, begin, end)
    periods = cut(periods, end, reader.ids)

    gaps, length = join(periods, reader.ids)
    number = np.arange(len(length)) - np.flatnonzero(gaps.first)[np.cumsum(gaps.first) - 1] + 1
    made = {"id": reader.ids[gaps.subject], "time": gaps.start, "gap_number": number}
    made["previous_gap"] = np.where(gaps.first, 0.0, np.roll(length, 1))
    if start_col is not None or resume_col is not None:
        made["previous_break"] = np.where(gaps.first, 0.0, gaps.start - np.roll(gaps.stop, 1))
    X = pd.DataFrame(made)
    for name, values in reader.covariates(gaps.subject, gaps.row, of_periods=start_col is not None):
        if name in X.columns:
            raise ValueError(f"The gap table would have two columns named {name!r}. Rename or drop yours.")
        X[name] = values
    report.warn("make_gap_table")
    return X, event_array(gaps.event, length)
