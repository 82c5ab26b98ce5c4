"""What make_visit_table makes of well-formed tables."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from visitwise import make_visit_table
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")

PEOPLE = pd.DataFrame({"id": [1, 2], "event": [1, 0], "event_time": [10, 20]})


def long(*rows):
    return pd.DataFrame(rows, columns=["id", "time", "test", "value"])


def build(measurements, subjects=PEOPLE, **options):
    return make_visit_table(measurements, subjects, return_report=True, **options)


def elapsed(times, origin, **options):
    labs = pd.DataFrame({"id": 1, "time": times, "k": np.arange(len(times))})
    people = pd.DataFrame({"id": [1], "origin": [origin]})
    return build(labs, people, origin_col="origin", event_col=None, **options)[0]["time"].tolist()


def test_the_icu_export_becomes_the_reference_visit_table(external_data):
    labs = pd.read_csv(external_data / "icu_labs.csv.gz")
    stays = pd.read_csv(external_data / "icu_stays.csv")
    stays["end"] = stays["Survival"].where(stays["In-hospital_death"] == 1, stays["Length_of_stay"]) + 0.5
    X, y, report = make_visit_table(
        labs.assign(Value=np.log(labs["Value"])),
        stays[stays["end"] > 2],
        id_col="RecordID",
        time_col="Time",
        test_col="Parameter",
        value_col="Value",
        markers={"Creatinine": "cre", "HCT": "hct", "Mg": "mag", "K": "pot", "Na": "sod", "WBC": "wbc"},
        event_col="In-hospital_death",
        event_time_col="end",
        covariates={"Age": "age"},
        return_report=True,
    )
    expected = pd.read_csv(external_data / "icu_visits.csv.gz")
    assert list(X.columns) == list(expected.columns.drop(["event", "event_time", "fold"]))
    assert_allclose(X, expected[X.columns], rtol=0, atol=5.1e-7)  # the file has six decimals
    assert_allclose(y.tolist(), expected[["event", "event_time"]], rtol=0)
    assert report["n_subjects"].tolist() == [33, 6, 21]


@pytest.mark.parametrize("form", ["long", "wide", "polars", "nullable", "arrow", "categories", "indexed"])
def test_pbc_survives_the_round_trip_through_dated_exports(form):
    X, y = load_pbc(return_X_y=True, competing=True)
    markers = ["albumin", "bili", "chol"]
    start = pd.Timestamp("1974-01-01") + pd.to_timedelta(X["id"] * 11, unit="D")
    dates = [start + pd.to_timedelta(np.round(t * 365.25), unit="D") for t in (X["time"], y["time"])]
    status = np.array(["alive", "transplant", "dead"])[y["event"]]
    people = X[["id", "age", "sex"]].assign(start=start, event_time=dates[1], event=status).drop_duplicates()
    labs = X[["id", *markers]].assign(time=dates[0])
    if form != "wide":
        labs = labs.melt(["id", "time"], var_name="test").dropna()
    convert = {
        "polars": pl.from_pandas,
        "nullable": pd.DataFrame.convert_dtypes,
        "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        "categories": lambda table: table.astype("category"),
        "indexed": lambda table: table.set_index("id"),
    }.get(form, lambda table: table)
    labs, people = (convert(table.sample(frac=1, random_state=0)) for table in (labs, people))
    labels = {"alive": 0, "transplant": 1, "dead": 2}
    table, outcome = make_visit_table(labs, people, origin_col="start", event_labels=labels, unit="years")
    expected = X[["id", "time", *markers, "age", "sex"]]
    assert_frame_equal(table.astype(expected.dtypes), expected, rtol=1e-14)
    assert outcome.dtype == y.dtype and (outcome == y).all()


def test_everything_merged_or_left_out_is_reported_with_its_rows():
    labs = long(
        (1, 1, "k", 4.0),
        (1, 1, "k", 5.0),
        (1, 2, "k", 3.0),
        (1, 2, "k", 3.0),
        (None, None, None, None),
        (1, -1, "k", 9.0),
        (1, 11, "k", 9.0),
        (1, 3, "k", -1.0),
        (1, 3, "k", None),
        (1, 3, "urea", 9.0),
        (7, 3, "k", 9.0),
        (3, 50, "k", 9.0),
        (1, 10, "K", 6.0),
    )
    people = pd.DataFrame({"id": [1, 2, 1, 3], "event": 1, "event_time": 10})
    before = labs.copy(), people.copy()
    X, _, report = build(labs, people, markers=["k", "na"], missing_values=-1)
    assert X[["id", "time", "k"]].to_numpy().tolist() == [[1, 1, 4.5], [1, 2, 3], [1, 10, 6]]
    assert [(e.table[0], e.action, e.reason, list(e.rows), list(e.ids)) for e in report.itertuples()] == [
        ("m", "left out", "empty", [4], []),
        ("s", "merged", "a subject listed again", [2], [1]),
        ("m", "left out", "not in subjects", [10], [7]),
        ("m", "merged", "spellings in 'test': ('K', 'k')", [12], [1]),
        ("m", "left out", "tests that are not in markers: 'urea'", [9], [1]),
        ("m", "left out", "a missing-value code", [7], [1]),
        ("m", "left out", "no value", [8], [1]),
        ("s", "left out", "no measurements", [1], [2]),
        ("m", "left out", "before the origin", [5], [1]),
        ("m", "left out", "after the end of follow-up", [6, 11], [1, 3]),
        ("m", "merged", "a copy of another result", [3], [1]),
        ("m", "merged", "several results of a marker at one visit (repeats='mean')", [0, 1], [1]),
        ("s", "left out", "no measurements within follow-up", [3], [3]),
        ("m", "noted", "marker 'na' has no results, so its column is empty", [], []),
    ]
    with pytest.warns(UserWarning) as caught:
        make_visit_table(labs, people, markers=["k", "na"], missing_values=-1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert all(reason in str(caught[0].message) for reason in report["reason"])
    assert labs.equals(before[0]) and people.equals(before[1])


@pytest.mark.parametrize(
    ("repeats", "expected"), [("mean", 4), ("median", 3), ("min", 1), ("max", 9), ("last", 3)]
)
def test_repeats_are_combined_as_asked_in_any_order(repeats, expected):
    labs = long((1, 0.2, "k", 9), (1, 0.2, "k", 9), (1, 0.5, "k", 1), (1, 0.9, "k", 2), (1, 0.9, "k", 4))
    for rows in (labs, labs[::-1]):
        assert build(rows, round_to=1, repeats=repeats)[0]["k"].tolist() == [expected]


def test_repeats_can_be_refused():
    with pytest.raises(ValueError, match=r"several results at one visit in 2 rows.*id 1"):
        build(long((1, 1, "k", 4), (1, 1, "k", 5)), repeats="error")


@given(st.integers(0, 1000), st.sampled_from([0.1, 1 / 3, 1 / 24, 1, 7]))
def test_rounding_lets_no_result_be_seen_before_it_was_measured(seed, step):
    rng = np.random.default_rng(seed)
    grid = step * rng.integers(0, 500, 100)
    times = np.unique(np.r_[rng.uniform(0, 500 * step, 100), grid, np.nextafter(grid, np.inf)[grid > 0]])
    labs = pd.DataFrame({"id": 1, "time": times, "when": times})
    X, _, _ = build(labs, event_col=None, round_to=step, repeats="max")
    assert (X["when"] <= X["time"]).all() and (X["time"] - X["when"] < step * (1 + 1e-9)).all()
    assert_allclose(X["time"] / step, np.round(X["time"] / step), atol=1e-9)
    landmark = X["time"].iloc[len(X) // 2]
    past, _, _ = build(labs[times <= landmark], event_col=None, round_to=step, repeats="max")
    assert_frame_equal(past, X[X["time"] <= landmark])


@pytest.mark.parametrize(("unit", "step"), [("days", "1h"), ("days", 1 / 24), ("years", "1h"), ("hours", 1)])
def test_times_on_the_grid_are_not_moved(unit, step):
    hours = pd.date_range("2024-01-01", periods=3000, freq="h")
    assert elapsed(hours, hours[0], unit=unit, round_to=step) == elapsed(hours, hours[0], unit=unit)


def test_a_result_rounded_past_the_end_never_shows_the_outcomes_time():
    X, y, report = build(long((1, 2, "k", 4), (1, 9, "k", 5), (2, 9, "k", 5)), round_to=7)
    assert X["time"].tolist() == [7, 14] and y["time"].tolist() == [10, 20]
    assert report["reason"].tolist() == ["after the end of follow-up, once rounded"]


def test_lookback_gives_the_latest_earlier_result_as_the_baseline():
    labs = long(
        (1, -9, "u", 1), (1, -3, "k", 2), (1, -1, "k", 3), (2, -1, "k", 4), (2, 0, "k", 5), (2, -2, "u", 6)
    )
    X, _, _ = build(labs, lookback="7D")
    assert_allclose(X, [[1, 0, 3, np.nan], [2, 0, 5, 6]])


def test_durations_are_hours_and_minutes_since_the_origin():
    text = ["00:00", " 3:30", "31:05", "31:05:30", "2 days 01:00:00", datetime.timedelta(days=3)]
    assert_allclose(elapsed(text, "2024-01-01", unit="minutes"), [0, 210, 1865, 1865.5, 2940, 4320])
    assert elapsed(pd.to_timedelta([12, 36], unit="h"), 0.25) == [0.25, 1.25]


def test_time_zones_and_daylight_saving_give_the_time_that_passed():
    origin = "2024-03-30 12:00"  # the clocks go forward that night
    local, paris = ["2024-03-30 18:00", "2024-03-31 12:00"], {"time_zone": "Europe/Paris", "unit": "hours"}
    offsets = ["2024-03-30T18:00:00+01:00", "31/03/2024 12:00 +0200"]
    assert elapsed(local, origin, unit="hours") == [6, 24]
    assert elapsed(local, origin, **paris) == [6, 23]
    assert elapsed(offsets, origin, **paris) == [6, 23]
    assert elapsed(offsets, "2024-03-30T11:00Z", unit="hours") == [6, 23]
    assert elapsed([local[0], "2024-03-31 10:00 UTC"], origin, **paris) == [6, 23]
    stamps = [
        pd.Timestamp("2024-03-30 13:00", tz="America/New_York"),
        pd.Timestamp(local[1], tz="Europe/Paris"),
    ]
    assert elapsed(stamps, origin, **paris) == [6, 23]
    assert elapsed(pd.to_datetime(local).tz_localize("Europe/Paris"), origin, **paris) == [6, 23]


def test_polars_dates_keep_their_zone():
    labs = pd.DataFrame({"id": 1, "time": [pd.Timestamp("2024-01-03 12:00", tz="Asia/Tokyo")], "k": 4})
    options = {"origin_col": "start", "time_zone": "Asia/Tokyo"}
    assert build(pl.from_pandas(labs), PEOPLE.assign(start="2024-01-01"), **options)[0]["time"].item() == 2.5


def test_the_outcome_in_a_wide_table_never_becomes_a_marker():
    X, _, report = build(PEOPLE.assign(time=1, k=4))
    assert (
        list(X.columns) == ["id", "time", "k"] and report["reason"].str.contains("is the outcome").sum() == 2
    )


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2024-04-01 10:00Z"], {}, "has time zones.*has none.*time_zone="),
        (["2024-04-01 10:00Z", "2024-04-01 11:00"], {}, "lacks the time zone"),
        (["2024-04-01 10:00 CST"], {}, "names like CST"),
        (["2024-10-27 02:30"], {"time_zone": "Europe/Paris"}, "daylight saving.*2024-10-27 02:30"),
        (["2024-03-31 02:30"], {"time_zone": "Europe/Paris"}, "daylight saving"),
        (["2024-04-01"], {"time_zone": "Paris"}, "must name a zone"),
    ],
)
def test_a_time_whose_zone_is_unclear_is_refused(times, options, message):
    with pytest.raises(ValueError, match=message):
        elapsed(times, "2024-03-01", **options)


def test_a_date_and_a_time_of_day_may_be_two_columns():
    labs = pd.DataFrame({"id": 1, "Date": ["2024-01-02", "2024-01-03"], "Time": ["06:00", "6:00 PM"], "k": 4})
    options = {"origin_col": "start", "markers": ["k"]}
    people = PEOPLE.assign(start="2024-01-01")
    assert build(labs, people, time_col=["Date", "Time"], **options)[0]["time"].tolist() == [1.25, 2.75]
    with pytest.raises(ValueError, match="may be the time of day"):
        build(labs.assign(Time="06:00"), people, **options)


@pytest.mark.parametrize("time_zone", [None, "Asia/Tokyo"])
def test_dates_without_times_beside_dates_with_them_are_reported(time_zone):
    people = PEOPLE[:1].assign(start="2024-01-01 14:00", event_time="2024-01-05")
    options = {"origin_col": "start", "time_zone": time_zone}
    report = build(long((1, "2024-01-02 08:00", "k", 4), (1, "2024-01-05 08:00", "k", 5)), people, **options)[
        2
    ]
    assert "on the last day" in report["reason"].item()
    assert (
        "up to a day early" in build(long((1, "2024-01-02", "k", 4)), people, **options)[2]["reason"].item()
    )


def test_missing_value_codes_apply_to_all_values_or_by_name():
    labs = long(
        (1, 1, "k", "-1"),
        (1, 1, "base excess", "-1,0"),
        (1, 2, "k", "4"),
        (2, 2, "k", " Not Done"),
        (2, 3, "k", "5"),
    )
    people = PEOPLE.assign(weight=[-1, 70])
    X, _, _ = build(labs, people, missing_values={"K": [-1, "not done"]})
    assert_allclose(X.iloc[:, 2:], [[-1, np.nan, -1], [np.nan, 4, -1], [np.nan, 5, 70]])
    X, _, _ = build(labs, people, missing_values=[-1, "not done"])
    assert_allclose(X.iloc[:, 2:], [[np.nan, 4, np.nan], [np.nan, 5, 70]])
    with pytest.raises(ValueError, match=r"'event_time' of subjects is missing for 1 subject \(id 2\)"):
        build(labs, people.assign(event_time=[5, -1]), missing_values=[-1, "not done"])


def test_markers_pool_synonyms_and_keep_listed_spellings_apart():
    labs = long((1, 1, "Creat", 1), (1, 2, "CREATININE", 2), (1, 1, "CO", 5), (1, 1, "Co", 6))
    X, _, _ = build(labs, markers={"Creat": "cre", "Creatinine": "cre", "CO": "output", "Co": "cobalt"})
    assert_allclose(X[["cre", "output", "cobalt"]], [[1, 5, 6], [2, np.nan, np.nan]])
    coded = long((1, 1, 50912.0, 1), (1, 1, 50983.0, 139))
    assert build(coded, markers={50912: "cre"})[0]["cre"].tolist() == [1]


def test_a_new_patient_gets_the_same_columns_and_no_outcome():
    X, y, _ = build(
        long((9, 1, "k", 4)), pd.DataFrame({"id": [9], "age": 50}), markers=["na", "k"], event_col=None
    )
    assert list(X.columns) == ["id", "time", "na", "k", "age"] and y is None


@pytest.mark.parametrize(
    ("event", "labels"),
    [
        ([True, False], None),
        (["TRUE", " false"], None),
        (["1", "0.0"], None),
        ([" DEAD", "alive"], {"Dead": 1, "Alive": 0}),
        (["x", None], {"x": 1, None: 0}),
        ([2.0, 1.0], {1: 0, 2: 1}),
    ],
)
def test_outcomes_are_read_from_codes_or_labels(event, labels):
    _, y, _ = build(long((1, 1, "k", 4), (2, 1, "k", 4)), PEOPLE.assign(event=event), event_labels=labels)
    assert y.tolist() == [(True, 10), (False, 20)] and y["event"].dtype == bool


def test_covariates_keep_their_meaning():
    people = PEOPLE.assign(
        weight=["70,5", " 81"], sex=["F ", "f"], ward=["007", "012"], smoker=[" true", "FALSE"]
    )
    X, _, _ = build(long((1, 1, "k", 4), (2, 1, "k", 4)), people)
    assert X.iloc[:, 3:].to_dict("list") == {
        "weight": [70.5, 81],
        "sex": ["F", "F"],
        "ward": ["007", "012"],
        "smoker": [True, False],
    }


@pytest.mark.parametrize("codes", [9999, {"k": 9999}])
@pytest.mark.parametrize("form", ["long", "wide"])
def test_a_missing_value_code_is_found_behind_a_thousands_mark(codes, form):
    labs = long((1, 1, "k", "9,999"), (1, 2, "k", "5.5"), (2, 3, "k", "6.5"))
    labs = labs if form == "long" else labs.drop(columns="test").rename(columns={"value": "k"})
    X, _, report = build(labs, missing_values=codes)
    assert X["k"].tolist() == [5.5, 6.5]
    assert report.set_index("reason").loc["a missing-value code", "rows"].tolist() == [0]


def test_a_covariates_code_is_found_behind_a_decimal_comma():
    people = PEOPLE.assign(weight=["-1,000", "70,5"])
    X, _, report = build(long((1, 1, "k", 4), (2, 1, "k", 5)), people, missing_values=-1)
    assert_allclose(X["weight"], [np.nan, 70.5])
    assert report["ids"].map(list).tolist() == [[1]]


def test_a_code_given_for_the_time_is_no_time():
    with pytest.raises(ValueError, match="'time' of measurements holds a missing-value code"):
        build(long((1, -1, "k", 4), (2, 1, "k", 5)), missing_values={"time": -1}, lookback=5)


def test_thousands_are_reported_when_inferred_and_refused_when_contradicted():
    labs = long((1, 1, "ph", "7.4"), (1, 2, "ph", "7.350"), (2, 1, "ph", "7.2"))
    with pytest.raises(ValueError, match=r"contradict decimal=','.*'7.350'"):
        build(labs, decimal=",")
    X, _, report = build(labs.assign(value=["7,4", "1.025", "7,2"]))
    assert X["ph"].tolist() == [7.4, 1025, 7.2]
    assert "'1.025'" in report["reason"].item() and report["rows"].item().tolist() == [1]


def test_numbers_with_leading_zeros_become_labels_with_a_word():
    X, _, report = build(long((1, 1, "k", 4), (2, 1, "k", 5)), PEOPLE.assign(age=["05", "71"]))
    assert X["age"].tolist() == ["05", "71"] and "read as labels" in report["reason"].item()


@pytest.mark.parametrize("stamp", [202403140600, 20240314060000, 202403140600.0, "20240314060000"])
def test_timestamps_written_as_digits_are_dates(stamp):
    assert elapsed([stamp], 202402290000) == [14.25]
    assert elapsed(["202403140600+0100"], "2024-03-14T02:00Z") == [0.125]


@pytest.mark.parametrize(
    ("ends", "message"), [([20240401, 99991231], "placeholder"), ([20240401, 20241399], "not dates")]
)
def test_one_odd_date_does_not_turn_the_others_into_numbers(ends, message):
    people = PEOPLE.assign(origin=20240301, event_time=ends)
    with pytest.raises(ValueError, match=message):
        build(long((1, 20240314, "k", 4), (2, 20240314, "k", 5)), people, origin_col="origin")


@pytest.mark.parametrize(
    ("time", "message"), [(1710000000, "over 120 years"), ("2024-03-14 17:05-18:00", "unreadable time")]
)
def test_unix_time_and_spans_are_not_misread(time, message):
    with pytest.raises(ValueError, match=message):
        elapsed([time], "2024-03-01", time_zone="UTC")


def test_a_forgotten_date_column_is_known_by_its_cells_and_not_by_its_name():
    labs = long((1, "06:00", "k", 4), (2, "12:00", "k", 5))
    assert build(labs.assign(Validated="yes", Comment=None))[0]["time"].tolist() == [0.25, 0.5]
    for dates in ({"Datum": "14.03.2024"}, {"Date": 45365}):
        with pytest.raises(ValueError, match="may be the time of day"):
            build(labs.assign(**dates))


def test_a_long_table_with_numbered_tests_is_not_taken_for_a_wide_one():
    labs = long((1, 1, 50912, 1.1), (1, 1, 50971, 4.0)).rename(columns={"test": "itemid"})
    with pytest.raises(ValueError, match="give test_col and value_col"):
        build(labs)
