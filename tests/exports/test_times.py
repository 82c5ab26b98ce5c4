"""Dates as numbers, clocks as digits, dates without times, and times that differ by rounding."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from visitwise import make_gap_table, make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::DeprecationWarning")

START, TAKEN, END = pd.to_datetime(["2024-02-28", "2024-03-14", "2024-04-20"])


def times(start, taken, end, **options):
    """Give one subject's visit times, and their end of follow-up."""
    labs = pd.DataFrame({"id": 1, "time": np.atleast_1d(taken), "k": 4})
    people = pd.DataFrame({"id": [1], "start": start, "event": 1, "event_time": end})
    X, y = make_visit_table(
        labs, people, origin_col=None if start is None else "start", covariates=[], **options
    )
    return [*X["time"], y["time"][0]]


def advised(error):
    return ast.literal_eval(re.search(r"date_format=('.*?'|\{.*?\})", str(error.value))[1])


def counted(epoch, tick):
    return [(date - pd.Timestamp(epoch)) // pd.Timedelta(1, tick) for date in (START, TAKEN, END)]


def digits(form):
    return [int(date.strftime(form)) for date in (START, TAKEN, END)]


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("cells", "unit", "size"),
    [
        (counted("1960-01-01", "D"), "years", 365.25),
        (counted("1970-01-01", "D"), "weeks", 7),
        (counted("1899-12-30", "D"), "years", 365.25),
        (counted("1970-01-01", "s"), "days", 1),
        (counted("1960-01-01", "s"), "hours", 1 / 24),
        (counted("1970-01-01", "ms"), "seconds", 1 / 86400),
        (counted("1970-01-01", "ns"), "days", 1),
        (digits("%y%m%d"), "days", 1),
    ],
)
def test_dates_held_as_numbers_are_refused_and_the_advice_reads_them(cells, unit, size, as_text):
    cells = list(map(str, cells)) if as_text else cells
    with pytest.raises(ValueError, match="date_format=") as error:
        times(*cells, unit=unit)
    assert_allclose(times(*cells, unit=unit, date_format=advised(error)), np.array([15, 52]) / size)


@pytest.mark.parametrize(
    ("cells", "form"),
    [
        (counted("1960-01-01", "D"), "sas"),
        (counted("1960-01-01", "ms"), "stata"),
        (counted("1899-12-30", "D"), "excel"),
        (counted("1970-01-01", "D"), "unix"),
        ([s + 12_219_379_200 for s in counted("1970-01-01", "s")], "spss"),
        (digits("%m%d%y"), "%m%d%y"),
        ([date.strftime("%d/%m/%y") for date in (START, TAKEN, END)], "%d/%m/%y"),
    ],
)
def test_each_format_agrees_with_real_dates(cells, form):
    assert times(START, *cells[1:], date_format=form) == [15, 52]
    assert times(cells[0], TAKEN, 52, date_format={"start": form}) == [15, 52]


def test_a_timestamp_beside_local_dates_is_in_utc():
    _, taken, _ = counted("1970-01-01", "s")
    with pytest.raises(ValueError, match="over 120 years.*time_zone=") as error:
        times(START, taken, END)
    assert times(START, taken, END, date_format=advised(error), time_zone="Etc/GMT-6") == [15.25, 52]


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_dates_of_eight_digits_have_one_reading(form):
    assert times(*digits(form)) == [15, 52]
    assert times(*(date.strftime(form) for date in (START, TAKEN, END))) == [15, 52]


def test_dates_of_eight_digits_need_dayfirst_where_it_does_not_show():
    with pytest.raises(ValueError, match="dayfirst="):
        times(1032024, 2032024, 5032024)
    assert times(1032024, 2032024, 5032024, dayfirst=True) == [1, 4]


@pytest.mark.parametrize(
    ("cells", "unit", "expected"),
    [
        (counted("1960-01-01", "D"), "days", [15, 52]),
        (counted("1899-12-30", "D"), "days", [15, 52]),
        (counted("1970-01-01", "s"), "seconds", [15 * 86400, 52 * 86400]),
        ([2010.1, 2010.3, 2012.1], "years", [0.2, 2]),
        ([None, 23450, 25000], "days", [23450, 25000]),
        ([None, 60, 105 * 86400], "seconds", [60, 105 * 86400]),
        (["1950-01-01", 23450, 25000], "days", [23450, 25000]),
    ],
)
def test_numbers_that_are_in_the_unit_stay_numbers(cells, unit, expected):
    assert times(*cells, unit=unit) == expected


@pytest.mark.parametrize(
    ("cells", "unit"),
    [(counted("1960-01-01", "D"), "hours"), ([START, *counted("1960-01-01", "D")[1:]], "days")],
)
def test_numbers_with_two_readings_warn_until_date_format_is_given(cells, unit):
    with pytest.warns(UserWarning, match="may be dates"):
        as_numbers = times(*cells, unit=unit)
    assert times(*cells, unit=unit, date_format="numbers") == as_numbers
    assert times(*cells, unit=unit, date_format="sas") == [
        t * (24 if unit == "hours" else 1) for t in (15, 52)
    ]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("julian", "date_format must be one of"),
        ({"k": "sas"}, "names 'k'"),
        ({"time": "%d%m%y"}, "not dates in the format"),
    ],
)
def test_a_faulty_date_format_is_named(form, message):
    with pytest.raises(ValueError, match=message):
        times(START, 241399, END, date_format=form)


def clocked(clocks, dates=("2024-03-14", "2024-03-15"), **options):
    labs = pd.DataFrame({"id": 1, "date": list(dates), "time": clocks, "k": 4})
    people = pd.DataFrame({"id": [1], "start": "2024-03-13"})
    return make_visit_table(labs, people, origin_col="start", event_col=None, markers="k", **options)[0][
        "time"
    ].tolist()


@pytest.mark.parametrize(
    "clocks", [[600, 1800], [600.0, 1800.0], ["0600", "1800"], [60000, 180000], ["06:00", "18:00"]]
)
def test_a_clock_beside_its_date_is_refused_alone_and_read_with_it(clocks):
    with pytest.raises(ValueError, match=r"may be the time of day.*time_col=\['date', \.\.\.\]"):
        clocked(clocks)
    assert clocked(clocks, time_col=["date", "time"]) == [1.25, 2.75]


def test_the_advice_on_a_clock_beside_serial_dates_works():
    with pytest.raises(ValueError, match="may be the time of day") as error:
        clocked([600, 1800], [45365, 45366])
    assert clocked([600, 1800], [45365, 45366], time_col=["date", "time"], date_format=advised(error)) == [
        1.25,
        2.75,
    ]


def test_days_that_look_like_a_clock_are_kept_where_the_dates_bear_them_out():
    assert clocked([100, 130], ["2024-06-21", "2024-07-21"]) == [100, 130]
    assert clocked([100, 130], ["1950-06-21"] * 2) == [100, 130]
    assert clocked([600, 1800], date_format={"time": "numbers"}) == [600, 1800]
    with pytest.warns(UserWarning, match="may be the time of day"):
        clocked([600, 1800], ["2024-03-14"] * 2)


@pytest.mark.parametrize("clocks", [[6, 18], [21600, 64800], [600, 1875], [0.25, 0.75]])
def test_numbers_that_may_be_no_clock_are_not_read_as_one(clocks):
    with pytest.raises(ValueError, match="no readable time of day"):
        clocked(clocks, time_col=["date", "time"])


def test_the_origin_and_the_end_may_be_a_date_and_a_clock_too():
    people = pd.DataFrame(
        {"id": [1], "in": "2024-03-13", "at": 600, "event": 1, "out": "2024-03-15", "till": "1800"}
    )
    labs = pd.DataFrame({"id": [1], "time": "2024-03-14 06:00", "k": 4})
    X, y = make_visit_table(labs, people, origin_col=["in", "at"], event_time_col=["out", "till"])
    assert (X["time"].item(), y["time"].item()) == (1, 2.5)


@pytest.mark.parametrize("cells", [["2024-03-14T18:00", "2024-03-15"], ["14/03/2024 18:00", "15/03/2024"]])
def test_a_bare_date_among_times_is_reported_and_a_true_midnight_is_not(cells):
    with pytest.warns(UserWarning, match=r"1 row of 1 subject \(id 1\): noted, some results have no times"):
        assert times(START, cells, 52) == [15.75, 16, 52]
    assert times(START, [cells[0], f"{cells[1]} 00:00"], 52) == [15.75, 16, 52]


def test_midnights_that_crowd_a_datetime_column_are_reported():
    hourly = pd.date_range(START, periods=300, freq="h")
    assert len(times(START, hourly, 52)) == 301
    with pytest.warns(UserWarning, match="some results have no times"):
        times(START, hourly[1:24].append(pd.date_range(TAKEN, periods=10)), 52)


def test_a_bare_end_among_timed_ones_accounts_for_its_last_day():
    labs = pd.DataFrame({"id": [1, 1, 2], "time": ["2024-03-01 08:00", *["2024-03-05 08:00"] * 2], "k": 4})
    people = pd.DataFrame(
        {"id": [1, 2], "start": START, "event": 1, "event_time": ["2024-03-05", "2024-03-05 06:00"]}
    )
    report = make_visit_table(labs, people, origin_col="start", return_report=True)[2]
    rows = {reason[:12]: list(rows) for reason, rows in zip(report["reason"], report["rows"], strict=True)}
    assert [rows["some ends of"], rows["on the last "], rows["after the en"]] == [[0], [1], [2]]


DAYS = np.arange(31, 2000, 7)
YEARS = {
    "product": DAYS * (1 / 365.25),
    "float32": (DAYS / 365.25).astype("f4"),
    "float32 product": DAYS.astype("f4") * np.float32(1 / 365.25),
    "widened": (DAYS / 365.25).astype("f4").astype(float),
    "float32 in a file": (DAYS / 365.25).astype("f4").astype(str),
    "15 digits": [f"{t:.15g}" for t in DAYS / 365.25],
    "durations": pd.to_timedelta(DAYS, "D"),
}


@pytest.mark.parametrize("form", YEARS)
@pytest.mark.parametrize("rounded", ["results", "ends"])
def test_a_result_at_the_event_is_neither_before_nor_after_it(form, rounded):
    taken, ends = (YEARS[form], DAYS / 365.25)[:: 1 if rounded == "results" else -1]
    labs = pd.DataFrame({"id": DAYS, "time": taken, "k": 4})
    X, y = make_visit_table(labs, pd.DataFrame({"id": DAYS, "event": 1, "event_time": ends}), unit="years")
    assert len(X) == len(DAYS) and (X["time"] == y["time"]).all()


@pytest.mark.parametrize("form", YEARS)
def test_an_event_at_the_end_of_followup_is_kept_and_starts_no_gap(form):
    events, people = (
        pd.DataFrame({"id": DAYS, "time": YEARS[form]}),
        pd.DataFrame({"id": DAYS, "end": DAYS / 365.25}),
    )
    _, y = make_gap_table(events, people, end_of_followup="end", unit="years")
    assert y.tolist() == [(True, t) for t in DAYS / 365.25]


def test_rounding_parts_no_visit_and_drops_no_result_at_the_origin():
    labs = pd.DataFrame({"id": 1, "time": [0.3, 3 * 0.1, 0.7, 7 * 0.1], "test": list("abab"), "value": 1})
    X, _ = make_visit_table(labs, pd.DataFrame({"id": [1], "o": 3 * 0.1}), origin_col="o", event_col=None)
    assert_allclose(X, [[1, 0, 1, 1], [1, 0.4, 1, 1]])
    assert_allclose(times(None, [3 * 0.1, 0.75], 1, round_to=0.1), [0.3, 0.8, 1])


def test_a_second_is_no_rounding_error():
    second = 1 / 86400
    assert times(None, 3650 - second, 3650) == [3650 - second, 3650]
    assert_allclose(times(45000.25, 45365.25 - second, 45365.25), [365 - second, 365], rtol=1e-12)


def test_history_before_the_origin_can_be_kept_whole():
    labs = pd.DataFrame({"id": [1, 1, 1, 1, 2], "time": [-400, -2.5, -2.25, 3, -1], "k": [1, 2, 4, 5, 6]})
    people = pd.DataFrame({"id": [1, 2], "event": [1, 0], "event_time": 10})
    assert_allclose(make_visit_table(labs, people, keep_history=True)[0], labs)
    X, _, _ = make_visit_table(labs, people, keep_history=True, round_to=1, return_report=True)
    assert X.to_numpy().tolist() == [[1, -400, 1], [1, -2, 3], [1, 3, 5], [2, -1, 6]]
    with pytest.raises(ValueError, match="leave out lookback"):
        make_visit_table(labs, people, keep_history=True, lookback=5)


def gaps(start, time, end, **options):
    events, people = (
        pd.DataFrame({"id": [1], "time": time}),
        pd.DataFrame({"id": [1], "start": start, "end": end}),
    )
    return make_gap_table(
        events, people, **{"start_of_followup": "start", "end_of_followup": "end"} | options
    )[1]["time"].tolist()


@pytest.mark.parametrize(
    "cells",
    [
        [START, TAKEN, END],
        ["28.02.2024", "14 Mar 2024", "2024-04-20"],
        digits("%Y%m%d"),
        digits("%d%m%Y"),
        counted("1899-12-30", "D"),
        ["0", "15,0", "52"],
        [START, "360:00", 52],
    ],
)
def test_gap_tables_read_times_in_every_form(cells):
    assert gaps(*cells) == [15, 37]


def test_gap_tables_name_what_dates_need():
    with pytest.raises(ValueError, match="holds dates.*give start_of_followup"):
        gaps(START, "2024-03-14", END, start_of_followup=0)
    assert (
        gaps(START, TAKEN, END, start_of_followup=START, end_of_followup=END.date(), unit="weeks")[0]
        == 15 / 7
    )
    with pytest.raises(ValueError, match="written as digits") as error:
        gaps(*digits("%y%m%d"))
    assert gaps(*digits("%y%m%d"), date_format=advised(error)) == [15, 37]
    with pytest.warns(UserWarning, match="may be timestamps"):
        assert gaps(*counted("1970-01-01", "s")) == [15 * 86400, 37 * 86400]


def test_a_gap_tables_placeholder_is_refused_and_a_given_end_is_no_date():
    with pytest.raises(ValueError, match="placeholder"):
        gaps(START, TAKEN, "9999-12-31")
    assert gaps(0, 15, 0, end_of_followup=45000) == [15, 44985]


def test_dated_periods_count_from_the_first():
    rows = pd.DataFrame({"id": 1, "start": [START, TAKEN], "time": [TAKEN, END], "event": [1, 0]})
    X, y = make_gap_table(rows, start_col="start", event_col="event")
    assert X["time"].tolist() == [0, 15] and y.tolist() == [(True, 15), (False, 37)]
