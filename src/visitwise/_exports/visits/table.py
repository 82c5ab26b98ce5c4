"""From a lab export and a patient list to the visit table that the estimators take."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.cells.ids import link, read_export_ids
from visitwise._exports.cells.values import MissingCodes
from visitwise._exports.source.export import Export, listed, renaming
from visitwise._exports.source.report import Report
from visitwise._exports.source.rows import Results, Rows
from visitwise._exports.source.text import key
from visitwise._exports.times.checks import check_digit_clocks, check_short_durations, read_times
from visitwise._exports.times.clock import Clock
from visitwise._exports.times.column import DAY, UNITS, Times
from visitwise._exports.times.rounding import equate, round_up, snap
from visitwise._exports.visits.merging import REPEATS, merge_results
from visitwise._exports.visits.results import Notation, find_limits, read_long, read_wide
from visitwise._exports.visits.subjects import Ends, Names, PatientList
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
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
    return_report : bool, default=False
        Return the report as a frame, instead of warning. A doubt about the outcome, the times or the
        units still warns.

    Returns
    -------
    X : DataFrame
        ``id``, ``time``, the markers and the covariates, sorted by id and time.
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
    step = None if round_to is None else clock.length(round_to, "round_to")
    earliest = -float(clock.length(lookback, "lookback"))
    if keep_history and earliest:
        raise ValueError("keep_history=True keeps every result at its own time, so leave out lookback.")
    markers, covariates = (None if names is None else renaming(names) for names in (markers, covariates))

    # Find the columns, and each row's subject.
    in_labs = [id_col, time_col, test_col or "test", value_col or "value", markers]
    labs = Export(measurements, "measurements", report, encoding, id_col, in_labs)
    id_column = labs.take(id_col, "id_col", as_given=True)
    time_columns = labs.take_one_or_two(time_col, "time_col")
    long = _take_long(labs, test_col, value_col)
    subject_id_col = id_col if subject_id_col is None else subject_id_col
    in_subjects = (subject_id_col, origin_col, event_col, event_time_col, covariates)
    patients = Export(subjects, "subjects", report, encoding, subject_id_col, [in_subjects, event_labels])
    people = PatientList.read(patients, in_subjects, notation, clock)
    clock.check_formats(
        [*listed(time_col), *(c.name for c in people.origin), event_col, *listed(event_time_col)]
    )
    rows = _link(_with_roles(labs.using(id_col, time_col), long, markers, people), id_column, people)

    # Read what was measured, and then when.
    results = read_long(rows, long, markers, notation) if long else read_wide(rows, markers, notation)
    _check_names(results.names, people, labs, markers)
    rows, results, people = _keep_measured(rows, results, people)
    origin = people.read_origin()
    times = _read_times(rows, time_columns, origin, clock, notation.missing)
    measured, error = clock.since(times, origin, rows.subject)
    event, ends = people.read_outcome(origin, event_labels)
    if times.kind == "numbers":
        [measured] = equate((rows.subject, measured, error))
    start = -np.inf if keep_history else earliest
    measured, time = _place(rows, measured, error, ends, start, step)
    last_day = np.where(ends.bare & (not times.whole_days), DAY / UNITS[unit], 0.0)[rows.subject]
    keep = _within_followup(rows, measured, time, start, ends.time[rows.subject], last_day)
    results = results[keep[results.row]]

    # Merge the results into visits.
    limits = find_limits(rows, results)
    subject, visit_time, values = merge_results(rows, results, measured, time, repeats, lookback=earliest < 0)
    X = _assemble(labs, people, subject, visit_time, values)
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


def _link(labs: Export, id_column: pd.Series, people: PatientList) -> Rows:
    """Find each row's subject, and leave out the rows of those who are not listed."""
    rows = read_export_ids(labs, id_column)
    linked = link(rows, people.rows)
    rows.note(linked.subject < 0, "left out", "not in subjects")
    return linked[linked.subject >= 0]


def _keep_measured(rows: Rows, results: Results, people: PatientList) -> tuple[Rows, Results, PatientList]:
    """Narrow the rows and the subjects to those with a result."""
    if len(results.row) == 0:
        hint = rows.export.shift_hint
        raise ValueError(f"measurements holds no result for any subject: the values are all missing.{hint}")
    used = np.bincount(results.row, minlength=len(rows.place)) > 0
    seen = np.bincount(rows.subject[used], minlength=len(rows.ids)) > 0
    people.rows.note(~seen, "left out", "no measurements")
    results = replace(results, row=(np.cumsum(used) - 1)[results.row])
    return rows[used].of_subjects(seen), results, replace(people, rows=people.rows.of_subjects(seen))


def _assemble(
    labs: Export, people: PatientList, subject: IntArray, time: FloatArray, values: dict[Hashable, Any]
) -> pd.DataFrame:
    """Put each visit's id, time, markers and covariates together, and report what has no results."""
    absent = np.bincount(subject, minlength=len(people.rows.ids)) == 0
    people.rows.note(absent, "left out", "no measurements within follow-up")
    for name in [name for name, column in values.items() if pd.isna(column).all()]:
        labs.note("noted", f"marker {name!r} has no results, so its column is empty")
    covariates = {name: column[subject] for name, column in people.read_covariates().items()}
    return pd.DataFrame({"id": people.rows.ids[subject], "time": time, **values, **covariates})


def _check_names(names: list[Hashable], people: PatientList, labs: Export, markers: Names) -> None:
    columns = pd.Index(["id", "time", *names, *(name for name, _ in people.covariates)], dtype=object)
    if columns.has_duplicates:
        raise ValueError(
            f"The visit table would have two columns named {messages.some(columns[columns.duplicated()])}. "
            "Rename or leave out one of them, with markers= or covariates=."
        )
    known = [*columns, *labs.headers, *people.rows.export.headers, *(markers or [])]
    if unknown := sorted(people.notation.missing.named.keys() - set(map(key, known))):
        labs.note("noted", f"missing_values names no column or marker by {messages.some(unknown)}")


def _read_times(
    rows: Rows, columns: list[pd.Series], origin: Times | None, clock: Clock, missing: MissingCodes
) -> Times:
    """Read when the results were known, and check that the times are what they seem."""
    labs = rows.export
    cells = [rows.cells(column) for column in columns]
    for column in cells:
        if key(column.name) in missing.named:  # a code for all values, such as 0 or -1, may be a true time
            advice = "Fill in the times, or drop those rows."
            labs.refuse(column, missing.mark(column, column.name), "holds a missing-value code", advice)
    times = read_times(rows, cells, clock, "results")
    check_short_durations(labs, times, clock, "time_col")
    check_digit_clocks(rows, cells[0], times, origin, clock, "time_col")
    clock.check_numbers(times, origin)
    if origin is not None and origin.kind == "dates" and times.whole_days and not origin.whole_days:
        labs.note(
            "noted",
            "the results have no times of day and the origins do, so each result counts from its day's first "
            "midnight, up to a day early",
        )
    return times


def _place(
    rows: Rows, measured: FloatArray, error: FloatArray, ends: Ends, earliest: float, step: Fraction | None
) -> tuple[FloatArray, FloatArray]:
    """Give when each row was measured but for rounding errors, and the time from which it counts."""
    end = ends.time[rows.subject]
    error_at_end = error + ends.error[rows.subject]
    measured = snap(snap(snap(measured, earliest, error), 0.0, error), end, error_at_end)
    time = np.maximum(measured, 0.0) if np.isfinite(earliest) else measured
    if step is not None:
        time = round_up(rows.subject, time, step, np.where(time == end, error_at_end, error))
        time = snap(time, end, error_at_end)
    return measured, time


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
    keep = ~early & (time <= end)
    if not keep.any():
        raise ValueError(
            f"No result lies within its subject's follow-up: the results' times run from {measured.min():g} "
            f"to {measured.max():g}, and follow-up from 0 to at most {end.max():g}. Check origin_col and "
            "unit."
        )
    return keep
