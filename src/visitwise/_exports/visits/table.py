"""From a lab export and a patient list to the visit table that the estimators take."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.cells.values import MissingCodes
from visitwise._exports.source.export import Export, listed, renaming
from visitwise._exports.source.report import Report
from visitwise._exports.source.rows import Results, Rows
from visitwise._exports.source.text import key
from visitwise._exports.times.clock import Clock
from visitwise._exports.visits.cutoff import cut_at
from visitwise._exports.visits.events import EventList
from visitwise._exports.visits.merging import REPEATS, merge_results
from visitwise._exports.visits.results import Notation, find_limits, read_long, read_wide
from visitwise._exports.visits.subjects import Names, PatientList
from visitwise._exports.visits.timing import Grid, place, read_result_times
from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._tables import messages
from visitwise._tables.messages import check_option
from visitwise._tables.outcomes import event_array


def make_visit_table(
    measurements: Any,
    subjects: Any,
    *,
    id_col: Hashable = "id",
    time_col: Hashable | list[Hashable] = "time",
    test_col: Hashable | list[Hashable] | None = None,
    value_col: Hashable | None = None,
    markers: Names = None,
    subject_id_col: Hashable | None = None,
    origin_col: Hashable | list[Hashable] | None = None,
    event_col: Hashable | None = "event",
    event_time_col: Hashable | list[Hashable] = "event_time",
    event_labels: Mapping[Any, int] | None = None,
    covariates: Names = None,
    events: Any = None,
    state_col: Hashable | None = None,
    count_col: Hashable | None = None,
    unit: str = "days",
    round_to: Any = None,
    lookback: Any = 0,
    keep_history: bool = False,
    repeats: str = "mean",
    missing_values: Any = None,
    detection_limits: bool = False,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | Mapping[Hashable, str] | None = None,
    time_zone: Any = None,
    encoding: str | None = None,
    as_of: Any = None,
    return_report: bool = False,
) -> tuple[Any, ...]:
    """Turn a lab export and a patient list into one row per visit, with the outcome.

    Names of columns, tests and labels match whatever their letter case and spaces. Numbers, dates and
    durations may be text. Whatever has two readings gets an error or a warning that names the option to set,
    and whatever is merged or left out is reported in one warning.

    Parameters
    ----------
    measurements : DataFrame or path
        One row per result (long), or one column per marker (wide). A path names a CSV, TSV, Excel, Parquet,
        Stata or SAS file, packed or not; ``(path, "Labs")`` names one of a workbook's sheets.
    subjects : DataFrame or path
        One row per subject, with the outcome and the covariates.
    id_col : str, default="id"
        The subject.
    time_col : str or list of two str, default="time"
        When each result was known: a date, a duration such as ``31:05`` (hours and minutes), or a number
        in `unit`. A list names a date and a time of day.
    test_col, value_col : str, optional
        The test and its result, in a long table. Columns called "test" and "value" are found unasked.
        Two columns in `test_col`, such as the test and its specimen, are joined to names like "pH Urine".
    markers : list or dict, optional
        The tests, or wide columns, to keep; all by default. A dict renames them, and pools those that
        it gives one name. A marker whose results are labels, such as yes and no, becomes a categorical.
    subject_id_col : str, optional
        The id in `subjects`, if it has another name there.
    origin_col : str or list of two str, optional
        The column of `subjects` from which time counts, such as the admission. Dates need it.
    event_col : str or None, default="event"
        How follow-up ended, or the date of the event with a blank for those who had none.
        None is for new patients, whose outcome is unknown; `y` is then None.
    event_time_col : str or list of two str, default="event_time"
        When follow-up ended, by the event or by censoring, in any of the forms of `time_col`.
    event_labels : dict, optional
        The code of every label in `event_col`: 0 for censored, and 1, 2, ... for the causes. The key
        None stands for a blank. Without it the column must hold those codes, or booleans.
    covariates : list or dict, optional
        The columns of `subjects` to keep; all the others by default. A dict renames them.
    events : DataFrame or path, optional
        One row per transition or recurrence, for `MultiStatePredictor`, with `id_col` and `time_col`. Each becomes a
        row of `X`, and its time is never rounded. Every subject then gets a row at time 0, and `measurements` may be
        None.
    state_col, count_col : str, optional
        The columns of `events` with the new state and with the number of events. With neither, each row is one event,
        in a column "count". A column of `subjects` with the name of `state_col` gives the states at time 0.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, default="days"
        The unit of the times returned. A year has 365.25 days, and a month is a twelfth of it.
    round_to : float, str or timedelta, optional
        Move each result forward to a multiple of this time since the origin, such as 1 or "6h". No
        result moves to an earlier time, and the outcome's time is not rounded.
    lookback : float, str or timedelta, default=0
        A marker's latest result up to this long before the origin counts as measured at time 0. Other
        results before the origin are left out, as are those after the end of follow-up.
    keep_history : bool, default=False
        Keep all the results before the origin, at negative times, instead of using `lookback`.
    repeats : {"mean", "median", "min", "max", "last", "error"}, default="mean"
        What to keep of several results of one marker at one visit. Exact copies count once. Of labels
        the latest is kept, unless they are ordered and this is "min" or "max".
    missing_values : value, list or dict, optional
        Codes for unknown, such as -1 or "not done", in results, covariates and the outcome's time. A
        dict gives them by column or by test.
    detection_limits : bool, default=False
        Read "<0.01" as 0.01 and ">90" as 90. ``report.attrs["limits"]`` then maps each such marker to
        ``(low, high)``, its highest lower limit and its lowest upper one; either may be None.
    decimal : {".", ","}, optional
        The decimal mark, for text like "1,250" in a column whose other cells do not show it.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February, in a column whose other cells do not show it.
    date_format : str or dict, optional
        How dates are written where that does not show: counted as by "excel", "sas", "stata", "spss" or
        "unix", or in a format such as "%y%m%d". "numbers" says that numbers which look like dates or
        clock times are times in `unit`. A dict gives these by column.
    time_zone : str, optional
        The zone of the dates that carry none, such as "Europe/Paris". With it, time is counted truly
        across a change to daylight saving.
    encoding : str, optional
        The encoding of text files without a byte-order mark, and of columns of bytes, such as "cp1250".
    as_of : date or str, optional
        Give the table as it stood at this moment; a date without a time of day is its first midnight. Later
        results, subjects and dates among the covariates are left out, and later follow-up is censored. A
        subject without results gets a row of covariates at time 0. `origin_col` must hold dates.
    return_report : bool, default=False
        Return the report as a frame, instead of warning. A doubt about the outcome, the times or the
        units still warns.

    Returns
    -------
    X : DataFrame
        ``id``, ``time``, the markers, any states and counts, and the covariates, sorted by id and time. With `as_of`,
        a last column ``as_of`` holds each subject's time at that moment. ``X.attrs["units"]`` maps ``"time"``
        and each marker to its unit, where that is known.
    y : structured array or None
        The subject's ``(event, time)``, on each of their rows.
    report : DataFrame
        Only with `return_report`. For each ``table``, ``action`` and ``reason``: ``n_rows``,
        ``n_subjects``, the positions of those ``rows`` in the table as it was given, and the ``ids``.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise import make_visit_table
    >>> labs = pd.DataFrame(
    ...     {
    ...         "id": [7, 7, 7],
    ...         "time": ["06:00", "06:00", "36:00"],
    ...         "test": ["sodium", "urea", "urea"],
    ...         "value": ["139", "6,5", " 8,1"],
    ...     }
    ... )
    >>> stays = pd.DataFrame({"id": [7], "age": [71], "event": ["died"], "event_time": [4]})
    >>> X, y = make_visit_table(labs, stays, event_labels={"discharged": 0, "died": 1})
    >>> X
       id  time  sodium  urea  age
    0   7  0.25   139.0   6.5   71
    1   7  1.50     NaN   8.1   71
    >>> y.tolist()
    [(True, 4.0), (True, 4.0)]
    """
    check_option("repeats", repeats, REPEATS)
    check_option("detection_limits", detection_limits, [False, True])
    check_option("keep_history", keep_history, [False, True])
    report = Report()
    notation = Notation(MissingCodes(missing_values), decimal, bool(detection_limits))
    clock = Clock(unit, dayfirst, time_zone, decimal, date_format, report)
    grid = Grid.read(round_to, lookback, keep_history, clock)
    may_be_empty = event_col is None or as_of is not None or events is not None
    of_events = {
        role: name for role, name in [("state", state_col), ("count", count_col)] if name is not None
    }
    if of_events and events is None:
        raise ValueError(
            "state_col and count_col name columns of events=. Give that table, or leave them out."
        )
    if measurements is None and events is not None:
        measurements = pd.DataFrame(columns=[id_col, *listed(time_col), "test", "value"])
    markers, covariates = (None if names is None else renaming(names) for names in (markers, covariates))

    # Find the columns, and each row's subject.
    in_labs = [id_col, time_col, test_col or "test", value_col or "value", markers]
    labs = Export(measurements, "measurements", report, encoding, id_col, in_labs, may_be_empty=may_be_empty)
    id_column = labs.take(id_col, "id_col", as_given=True)
    time_columns = labs.take_one_or_two(time_col, "time_col")
    long = _take_long(labs, test_col, value_col)
    subject_id_col = id_col if subject_id_col is None else subject_id_col
    in_subjects = (subject_id_col, origin_col, event_col, event_time_col, covariates)
    patients = Export(subjects, "subjects", report, encoding, subject_id_col, [in_subjects, event_labels])
    if covariates is not None and state_col is not None and patients.has(state_col):
        # The first states are read like a covariate, whether or not they are listed.
        others = {old: new for old, new in covariates.items() if key(old) != key(state_col)}
        in_subjects = (*in_subjects[:-1], others | {state_col: state_col})
    people = PatientList.read(patients, in_subjects, notation, clock)
    clock.check_formats(
        [*listed(time_col), *(c.name for c in people.origin), event_col, *listed(event_time_col)]
    )
    rows = people.rows_in(_with_roles(labs.using(id_col, time_col), long, markers, people), id_column)
    event_list = None
    if events is not None:
        export = Export(
            events,
            "events",
            report,
            encoding,
            id_col,
            [id_col, time_col, *of_events.values()],
            may_be_empty=True,
        )
        event_list = EventList.read(export, id_col, time_col, of_events, people)

    # Cut first, so that nothing later decides which markers, labels, units or limits are found.
    cut = None
    if as_of is not None:
        rows, people, cut = cut_at(as_of, rows, time_columns, people)

    # Read what was measured, and then when.
    if long:
        results = read_long(rows, long, markers, notation, may_be_empty=may_be_empty)
    else:
        results = read_wide(rows, markers, notation)
    everyone = people
    keeps_all = cut is not None or events is not None
    rows, results, people = _keep_measured(rows, results, people, may_be_empty, keeps_all)
    origin = people.read_origin() if cut is None else cut.origin
    times = read_result_times(rows, time_columns, origin, people) if cut is None else cut.times_of(rows)
    since = clock.since(times, origin, rows.subject)
    event, ends = people.read_outcome(origin, event_labels)
    measured, time, keep = place(rows, times, since, ends, grid, unit, may_be_empty=may_be_empty)
    results = results[keep[results.row]]
    if len(results.row) == 0:  # an empty table is of no use, so all get a row of covariates
        people = everyone
        report.retract("subjects", "no measurements")

    # Merge the results into visits.
    limits = find_limits(rows, results)
    absent = np.bincount(rows.subject[results.row], minlength=len(people.rows.ids)) == 0
    unmeasured = absent & (keeps_all or absent.all())
    # Without a row at time 0, those who lack results would enter only by having an event.
    at_origin = np.flatnonzero(unmeasured | (events is not None))
    subject, visit_time, values = merge_results(
        rows, results, measured, time, repeats, lookback=grid.looks_back, unmeasured=at_origin
    )
    people.rows.note(unmeasured, "noted", "no measurements, so one row of covariates at time 0")
    names = [*results.names, *(event_list.names.values() if event_list else ())]
    listed_people = people
    if state_col is not None:
        people = replace(
            people, covariates=[own for own in people.covariates if key(own[0]) != key(state_col)]
        )
    _check_names(names, people, labs, markers)
    if event_list is not None:
        visits = pd.DataFrame(values, index=pd.MultiIndex.from_arrays([subject, visit_time]))
        visits = event_list.among_visits(visits, listed_people, origin, ends, keep_history=keep_history)
        subject, visit_time = (visits.index.get_level_values(k).to_numpy() for k in (0, 1))
        values = {name: column.array for name, column in visits.items()}
    X = _assemble(labs, people, subject, visit_time, values)
    # Plain numbers may be in any unit, so the default proves nothing.
    timed = unit != "days" or times.kind != "numbers" or ends.converted or cut is not None
    X.attrs["units"] = ({"time": unit} if timed else {}) | results.units
    y = None if event is None else event_array(event[subject], ends.time[subject])
    if return_report:
        frame = report.to_frame()
        frame.attrs = {"limits": limits} if detection_limits else {}
        return X, y, frame
    report.warn(
        "make_visit_table", "return_report=True gives this as a frame, with every row and id, and no warning."
    )
    return X, y


def _take_long(labs: Export, test_col: Any, value_col: Hashable) -> list[pd.Series]:
    """Fetch the tests, perhaps their specimens, and the results; nothing if the table is wide."""
    if test_col is None and value_col is None and not (labs.has("test") and labs.has("value")):
        return []
    test_col = "test" if test_col is None else test_col
    tests = labs.take_one_or_two(test_col, "test_col", "a test and its specimen")
    return [*tests, labs.take("value" if value_col is None else value_col, "value_col")]


def _with_roles(labs: Export, long: list[pd.Series], markers: Names, people: PatientList) -> Export:
    """Say which columns hold the results."""
    if long or markers is not None:
        return labs.using([column.name for column in long] or list(markers or []))
    return labs.set_aside([c.name for c in people.outcome], "is the outcome, not a marker").using(rest=True)


def _keep_measured(
    rows: Rows, results: Results, people: PatientList, may_be_empty: bool, keeps_all: bool
) -> tuple[Rows, Results, PatientList]:
    """Narrow the rows to those with a result; and the subjects too, unless it `keeps_all` or there is no result."""
    if len(results.row) == 0 and not may_be_empty:
        hint = rows.export.shift_hint
        raise ValueError(f"measurements holds no result for any subject: the values are all missing.{hint}")
    used = np.bincount(results.row, minlength=len(rows.place)) > 0
    results = replace(results, row=(np.cumsum(used) - 1)[results.row])
    if keeps_all or len(results.row) == 0:
        return rows[used], results, people
    seen = np.bincount(rows.subject[used], minlength=len(rows.ids)) > 0
    people.rows.note(~seen, "left out", "no measurements")
    return rows[used].of_subjects(seen), results, replace(people, rows=people.rows.of_subjects(seen))


def _assemble(
    labs: Export, people: PatientList, subject: IntArray, time: FloatArray, values: dict[Hashable, Any]
) -> pd.DataFrame:
    """Put each visit's id, time, markers and covariates together, and report what has no results."""
    absent = np.bincount(subject, minlength=len(people.rows.ids)) == 0
    people.rows.note(absent, "left out", "no measurements within follow-up")
    for name in [name for name, column in values.items() if pd.isna(column).all()]:
        labs.note("noted", f"marker {name!r} has no results, so its column is empty")
    fixed = people.read_covariates() | ({} if people.now is None else {"as_of": people.now})
    fixed = {name: column[subject] for name, column in fixed.items()}
    return pd.DataFrame({"id": people.rows.ids[subject], "time": time, **values, **fixed})


def _check_names(names: list[Hashable], people: PatientList, labs: Export, markers: Names) -> None:
    own = ["id", "time"] if people.now is None else ["id", "time", "as_of"]
    columns = pd.Index([*own, *names, *(name for name, _ in people.covariates)], dtype=object)
    if columns.has_duplicates:
        raise ValueError(
            f"The visit table would have two columns named {messages.some(columns[columns.duplicated()])}. "
            "Rename or leave out one of them, with markers= or covariates=."
        )
    known = [*columns, *labs.headers, *people.rows.export.headers, *(markers or [])]
    if unknown := sorted(people.notation.missing.named.keys() - set(map(key, known))):
        labs.note("noted", f"missing_values names no column or marker by {messages.some(unknown)}")
