"""Tables as of a date, subjects without results, and the units that travel with a table."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from visitwise import make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABS = pd.DataFrame(
    [
        ("A", "2024-03-02 00:00", "k", 4.0),
        ("A", "2024-03-10 00:00", "k", 4.5),
        ("A", "2024-03-10 06:00", "na", 140.0),
        ("C", "2024-03-09 12:00", "k", 5.0),
    ],
    columns=["id", "time", "test", "value"],
)
PEOPLE = pd.DataFrame(
    {
        "id": ["A", "B", "C"],
        "start": ["2024-03-01", "2024-03-08", "2024-03-11"],
        "event": [1, 1, 0],
        "event_time": ["2024-03-20", "2024-03-10", "2024-03-30"],
        "age": [71, 64, 58],
    }
)
NEW = {"event_col": None, "covariates": ["age"]}


def build(labs=LABS, people=PEOPLE, **options):
    return make_visit_table(labs, people, **{"origin_col": "start", "return_report": True, **options})


def test_a_table_as_of_a_date_ends_at_its_first_midnight():
    X, y, report = build(as_of="2024-03-10")
    assert X.fillna(0).to_dict("list") == {
        "id": ["A", "A", "B"],
        "time": [1, 9, 0],
        "k": [4, 4.5, 0],
        "age": [71, 71, 64],
        "as_of": [9, 9, 2],
    }
    assert y.tolist() == [(False, 9), (False, 9), (True, 2)]
    assert [(e.reason, list(e.rows)) for e in report.itertuples()] == [
        ("an origin after as_of", [2]),
        ("of a subject whose origin is after as_of", [3]),
        ("after as_of", [2]),
        ("followed after as_of, and censored then", [0]),
        ("no measurements, so one row of covariates at time 0", [1]),
    ]


def simulate(rng, zone):
    """Give exports on a grid of six hours across a change of the clocks, with a future unlike their past."""
    day = pd.Timestamp("2024-03-25", tz=zone)

    def dates(low, high, n):
        return day + pd.to_timedelta(6 * rng.integers(low, high, n), unit="h")

    as_of = dates(20, 40, 1)[0]
    people = pd.DataFrame({"id": range(8), "start": dates(0, 45, 8), "event": [0, *rng.integers(0, 3, 7)]})
    people["event_time"] = people["start"] + (dates(0, 40, 8) - day)
    people["ward"] = np.where(people["start"] > as_of, "new", rng.choice(["east", "west"], 8))
    labs = pd.DataFrame({"id": rng.integers(0, 7, 80), "time": dates(-10, 70, 80)})
    later = labs["time"] > as_of
    labs["test"] = np.where(later & (rng.random(80) < 0.3), "urea", rng.choice(["k", "crp", "dip"], 80))
    labs["value"] = rng.choice(["1.5", "2.5", "4", "<0.5"], 80)
    labs.loc[labs["test"] == "dip", "value"] = rng.choice(
        ["negative", "trace"], (labs["test"] == "dip").sum()
    )
    labs["unit"] = np.where(later, "mmol/L", "mg/dL")
    labs.loc[later, "value"] = rng.choice(["<1", "3+", "clotted"], later.sum())
    labs.loc[later, "test"] = labs["test"].str.upper()
    return labs[~(labs.duplicated(["id", "time", "test"]) & (labs["test"] == "dip"))], people, as_of


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    zone=st.sampled_from([None, "Europe/Paris"]),
    as_text=st.booleans(),
    unit=st.sampled_from(["days", "hours", "years"]),
    round_to=st.sampled_from([None, "12h", "3D"]),
    history=st.sampled_from([{}, {"lookback": "2D"}, {"keep_history": True}]),
    repeats=st.sampled_from(["mean", "median", "min", "max", "last"]),
)
def test_as_of_gives_the_table_of_exports_cut_by_hand(seed, zone, as_text, unit, round_to, history, repeats):
    labs, people, as_of = simulate(np.random.default_rng(seed), zone)
    options = dict(unit=unit, round_to=round_to, repeats=repeats, detection_limits=True, **history)
    then = people[people["start"] <= as_of].copy()
    then.loc[then["event_time"] > as_of, "event"] = 0
    then["event_time"] = then["event_time"].clip(upper=as_of)
    past = labs[labs["time"] <= as_of]
    known = past.merge(then, on="id")
    assume(known["time"].between(known["start"], known["event_time"] - pd.Timedelta("3D")).any())
    expected, outcome, told = build(past, then, event_labels={0: 0, 1: 1, 2: 2}, **options)

    given_as = (lambda table: table.astype(str)) if as_text else pd.DataFrame
    X, y, report = build(given_as(labs), given_as(people), as_of=str(as_of) if as_text else as_of, **options)
    assert X.attrs == expected.attrs and report.attrs == told.attrs
    X["id"] = X["id"].astype(int)
    measured = X["id"].isin(expected["id"]).to_numpy()
    table = X[measured].drop(columns="as_of").reset_index(drop=True)
    assert_frame_equal(table.astype({"ward": str}), expected.astype({"ward": str}), check_exact=True)
    assert y[measured].tolist() == outcome.tolist() and "new" not in X["ward"].cat.categories

    assert sorted(set(X["id"])) == then["id"].tolist() and X["id"][~measured].is_unique
    assert (X["time"][~measured] == 0).all() and X[~measured].iloc[:, 2:-2].isna().all(axis=None)
    own = then.set_index("id").loc[X["id"]]
    size = pd.Timedelta(hours={"days": 24, "hours": 1, "years": 8766}[unit])
    assert X["as_of"].tolist() == ((as_of - own["start"]) / size).tolist()
    assert y.tolist() == list(zip(own["event"], (own["event_time"] - own["start"]) / size, strict=True))


def test_later_results_join_no_mean_and_rounding_moves_none_past_as_of():
    labs = pd.DataFrame({"id": "A", "time": [1, 6.5, 6.75, 7.25], "k": [1, 2, 4, 9]})
    options = {"as_of": "2024-03-08", **NEW}
    assert build(labs, PEOPLE[:1], round_to=7, **options)[0]["k"].tolist() == [7 / 3]
    assert build(labs, PEOPLE[:1], round_to=4, **options)[0]["k"].tolist() == [1]


def test_a_result_or_an_event_a_microsecond_later_is_later():
    as_of = datetime.datetime(2024, 3, 10) - datetime.timedelta(microseconds=1)
    X, y, _ = build(as_of=as_of)
    assert X["k"].count() == 1 and not y["event"].any()


@pytest.mark.parametrize("last_seen", [None, "2024-03-05", "2024-03-20"])
def test_a_later_death_does_not_lengthen_follow_up(last_seen):
    people = PEOPLE[:2].assign(event=["2024-03-20", None], event_time=[last_seen, "2024-03-09"])
    _, y, _ = build(LABS[:1], people, as_of="2024-03-10")
    assert y.tolist() == [(False, 4 if last_seen == "2024-03-05" else 9), (False, 1)]


def test_the_whole_export_shows_how_it_is_written():
    labs = LABS[:2].assign(time=["02/03/2024", "25/03/2024"])
    X, y, _ = build(labs, PEOPLE.assign(event=[1, 2, 0]), as_of="2024-03-10")
    assert X["time"].tolist() == [1, 0] and y["event"].tolist() == [0, 2]
    with pytest.raises(ValueError, match="1 may mean censored"):
        build(people=PEOPLE.assign(event=[1, 1, 2]), as_of="2024-03-10")
    with pytest.raises(ValueError, match="serial dates"):
        build(LABS.assign(time=45354.0), as_of="2024-03-10")


@pytest.mark.parametrize("convert", [list, pd.to_datetime, pd.Categorical])
def test_a_covariates_later_dates_are_blanked(convert):
    people = PEOPLE.assign(surgery=convert(["2024-03-15", "2024-03-09", None]))
    X, _, report = build(people=people, as_of="2024-03-10")
    assert X["surgery"].isna().tolist() == [True, True, False] and "03-15" not in str(X["surgery"])
    assert "a date after as_of in 'surgery', now blank" in report["reason"].tolist()
    assert build(as_of="2024-03-10", event_col=None)[2]["reason"].str.contains("cannot cut.*'event'").any()


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_date_without_a_zone_is_in_the_zone_of_the_columns(convert):
    labs = LABS.assign(time=pd.to_datetime(LABS["time"]).dt.tz_localize("Asia/Tokyo"))
    people = PEOPLE.assign(start=pd.to_datetime(PEOPLE["start"]).dt.tz_localize("Asia/Tokyo"))
    expected = build(as_of="2024-03-10", **NEW)[0]
    for as_of in (
        "10 March 2024",
        datetime.date(2024, 3, 10),
        np.datetime64("2024-03-10"),
        "2024-03-09 15:00Z",
    ):
        assert_frame_equal(build(convert(labs), convert(people), as_of=as_of, **NEW)[0], expected)
        assert_frame_equal(build(as_of=as_of, time_zone="Asia/Tokyo", **NEW)[0], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origin_col": None}, "as_of is a date, so origin_col.*there is none"),
        ({"people": PEOPLE.assign(start=0)}, "as_of is a date.*'start' holds numbers"),
        ({"as_of": 30}, "as_of must be one date"),
        ({"as_of": "today"}, "as_of must be one date"),
        ({"as_of": pd.NaT}, "as_of must be one date"),
        ({"as_of": "03/04/2024"}, "as_of must be one date.*dayfirst="),
        ({"as_of": "2023-01-01"}, "before every subject's origin"),
        ({"as_of": "2024-03-10 00:00Z"}, "as_of has a time zone.*time_zone="),
        ({"people": PEOPLE.assign(start="2024-03-01 00:00Z")}, "as_of has none.*time_zone="),
        ({"people": PEOPLE.assign(as_of=1)}, "two columns named 'as_of'"),
        ({"labs": LABS.assign(time=[None, *LABS["time"][1:]])}, r"no time in 1 row \(at position 0\)"),
    ],
)
def test_what_as_of_needs_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(**{"as_of": "2024-03-10", **options})


WITHOUT_RESULTS = {
    "other patients": LABS.assign(id="Z"),
    "other tests": LABS.assign(test="urea"),
    "no values": LABS.assign(value=None),
    "missing-value codes": LABS.assign(value=-1),
    "before the origin": LABS.assign(time="2024-01-01"),
    "no rows": LABS[:0],
    "no rows, in polars": pl.from_pandas(LABS[:0]),
    "no rows, with durations": LABS.assign(time=pd.Timedelta(0))[:0],
    "empty rows": pd.DataFrame(np.nan, index=[0], columns=LABS.columns),
    "wide, no rows": pd.DataFrame(columns=["id", "time", "k"]),
    "wide, no values": pd.DataFrame({"id": ["A"], "time": "2024-03-02", "k": None}),
    "a header": "id,time,test,value\n",
}


@pytest.mark.parametrize("as_of", [None, "2024-04-01"])
@pytest.mark.parametrize("case", WITHOUT_RESULTS)
def test_new_patients_without_any_results_get_a_row_of_covariates(case, as_of, tmp_path):
    labs = WITHOUT_RESULTS[case]
    if isinstance(labs, str):
        (labs := tmp_path / "labs.csv").write_text(WITHOUT_RESULTS[case])
    options = {"markers": ["k"], "missing_values": -1, "round_to": 1}
    X, _, report = build(labs, as_of=as_of, **options, **NEW)
    assert_frame_equal(X.iloc[:, :4], PEOPLE.assign(time=0.0, k=np.nan)[["id", "time", "k", "age"]])
    assert report.query("table == 'subjects'")["ids"].item().tolist() == ["A", "B", "C"]


def test_a_table_from_before_the_first_result_has_no_markers():
    X, y, _ = build(as_of="2024-03-01 12:00")
    assert X.to_dict("list") == {"id": ["A"], "time": [0], "age": [71], "as_of": [0.5]}
    assert y.tolist() == [(False, 0.5)]


def units(labs, **options):
    labs = pd.DataFrame({"id": "A", "time": 1, **labs})
    return build(labs, PEOPLE[:1], **{"origin_col": None, **NEW, **options})[0].attrs["units"]


def test_the_times_unit_is_recorded_only_if_it_is_known():
    assert units({"k": [4]}) == units({"k": [4]}, origin_col="start") == {}
    assert units({"k": [4]}, unit="hours") == {"time": "hours"}
    assert units({"k": [4], "time": "36:00"}) == {"time": "days"}
    assert units({"k": [4]}, origin_col="start", event_col="event") == {"time": "days"}
    assert build(unit="years")[0].attrs["units"] == {"time": "years"}


@pytest.mark.parametrize("header", ["unit", "Result Units", "valueuom", "LBSTRESU"])
def test_a_column_of_units_gives_each_markers(header):
    labs = {"time": range(5), "test": ["crea"] * 3 + ["inr", "ph"], "value": 1.5}
    labs[header] = ["MG/DL", "mg/dL ", "mg/dL", "ratio", None]
    assert units(labs, markers={"crea": "cre", "inr": "inr", "ph": "ph"}) == {"cre": "mg/dL", "inr": "ratio"}


def test_a_ward_is_no_unit():
    assert units({"test": ["k"], "value": 4, "unit": "ICU"}) == {}
    assert units({"test": ["k"], "value": 4, "unit_concept_id": 8753, "care_unit": "ICU"}) == {}


def test_headers_and_the_names_of_tests_give_units():
    named = {"crea (mg/dl)": "mg/dl", "Temp [°C]": "°C", "eGFR (CKD) (mL/min/1.73m2)": "mL/min/1.73m2"}
    names = [*named, "Calcium (ionised)", "Magnesium (Mg)", "Urea (U)"]
    assert units({name: [1.5] for name in names}) == units({"test": names, "value": 1.5}) == named
    wide = {"crea (mg/dl)": [1.5], "na": 140, "na_unit": "mmol/L"}
    assert units(wide, markers={"crea (mg/dl)": "cre", "na": "na"}) == {"cre": "mg/dl", "na": "mmol/L"}
    assert units({"k": [4], "na": 140, "unit": "mmol/L"}) == {}


def test_a_marker_pooled_from_several_units_has_none():
    with pytest.warns(UserWarning, match="'crea' give several units"):
        wide = {"crea (mg/dl)": [1.5], "crea (umol/l)": 130}
        assert units(wide, markers=dict.fromkeys(wide, "crea")) == {}
