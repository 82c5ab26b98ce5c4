"""A third table, of transitions and recurrences."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from visitwise import make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LABS = pd.DataFrame(
    {"id": [1, 1, 2], "time": ["2020-01-02", "2020-01-10", "2020-02-03"], "urea": [5.0, 6.0, 7.0]}
)
PEOPLE = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "start": ["2020-01-01", "2020-02-01", "2020-03-01"],
        "event": [1, 0, 0],
        "event_time": ["2020-01-21", "2020-04-01", "2020-04-01"],
        "Stage": ["well", "Ill", "well"],
    }
)
EVENTS = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 9],
        "time": ["2020-01-05", "2020-01-21", "2020-02-06", "2020-05-01", "2020-01-01"],
        "stage": ["ill", None, "well", "ill", "ill"],
        "n": [1, 2, None, 1, 1],
    }
)
BOTH = {"state_col": "stage", "count_col": "n"}


def make(labs=LABS, people=PEOPLE, events=EVENTS, **options):
    return make_visit_table(labs, people, events=events, origin_col="start", return_report=True, **options)


def test_events_keep_their_times_and_everyone_has_a_row_at_the_origin():
    X, y, report = make(round_to=5, **BOTH)
    assert list(X) == ["id", "time", "urea", "stage", "n"]
    assert X.astype(object).fillna("").to_numpy().tolist() == [
        [1, 0, "", "well", 0],
        [1, 4, "", "ill", 1],
        [1, 5, 5, "ill", 0],
        [1, 10, 6, "ill", 0],
        [1, 20, "", "ill", 2],
        [2, 0, "", "ill", 0],
        [2, 5, 7, "well", 0],
        [3, 0, "", "well", 0],
    ]
    assert y["time"].tolist() == [20] * 5 + [60] * 2 + [31]
    assert set(report.query("table == 'events'")["reason"]) == {
        "not in subjects",
        "after the end of follow-up",
    }


def test_without_columns_each_row_is_an_event_and_no_results_are_needed():
    X, _, report = make(None, events=EVENTS.iloc[[0, 0, 2], :2], covariates=[])
    assert X.to_numpy().tolist() == [[1, 0, 0], [1, 4, 2], [2, 0, 0], [2, 5, 1], [3, 0, 0]]
    assert list(X) == ["id", "time", "count"]
    assert "several events at one time, added up" in report["reason"].tolist()
    assert make(events=EVENTS.iloc[:0, :2])[0]["count"].tolist() == [0] * 6


def test_a_file_as_people_save_it_gives_the_same(tmp_path):
    messy = EVENTS.assign(stage=[" ill", "NULL", "well ", "ill", "ill"]).rename(columns=str.upper)
    messy.to_csv(tmp_path / "events.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert_frame_equal(make(events=tmp_path / "events.csv", **BOTH)[0], make(**BOTH)[0])


def test_as_of_knows_nothing_later():
    later = pd.DataFrame({"id": [2, 3], "time": ["2020-02-20", "2020-03-02"], "stage": "new", "n": -1})
    tables = [make(events=own, as_of="2020-02-10", **BOTH)[0] for own in (EVENTS, pd.concat([EVENTS, later]))]
    assert_frame_equal(*tables)
    assert tables[0]["id"].unique().tolist() == [1, 2]


def test_the_last_state_before_the_origin_holds_and_earlier_events_do_not_count():
    early = pd.DataFrame({"id": 3, "time": ["2019-01-01", "2019-06-01"], "stage": ["well", "ill"], "n": 1})
    assert make(events=early, **BOTH)[0].query("id == 3")[["time", "stage", "n"]].to_numpy().tolist() == [
        [0, "ill", 0]
    ]
    history = make(events=early, keep_history=True, **BOTH)[0].query("id == 3")
    assert history[["stage", "n"]].to_numpy().tolist() == [["well", 1], ["ill", 1], ["ill", 0]]


@pytest.mark.parametrize("covariates", [["age"], ["age", "Stage"]])
def test_first_states_are_read_whatever_the_covariates(covariates):
    people = PEOPLE.assign(age=[50, 60, 70])
    pd.testing.assert_frame_equal(
        make(people=people, covariates=covariates, **BOTH)[0], make(people=people, **BOTH)[0]
    )


def test_a_list_of_changes_alone_warns():
    with pytest.warns(UserWarning, match="no state at the origin for 3 subjects"):
        X = make(people=PEOPLE.drop(columns="Stage"), state_col="stage")[0]
    assert X.loc[X["time"] == 0, "stage"].isna().all()


def test_coded_states_stay_numbers():
    codes = {"well": 0, "ill": 1, "Ill": 1}
    tables = {
        "people": PEOPLE.assign(Stage=PEOPLE["Stage"].map(codes)),
        "events": EVENTS.assign(stage=EVENTS["stage"].map(codes)),
    }
    assert np.array_equal(make(**tables, **BOTH)[0]["stage"], make(**BOTH)[0]["stage"] == "ill")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": EVENTS.assign(n=0.5), "count_col": "n"}, "'n' of events is negative or fractional"),
        ({"events": EVENTS.iloc[[0, 0]].assign(stage=["a", "b"]), **BOTH}, "different states at one time"),
        ({"events": EVENTS.assign(time=None)}, "'time' of events has no time"),
        ({"count_col": "admissions"}, "events has no column 'admissions'"),
        ({"events": None, "count_col": "n"}, "name columns of events="),
        ({"labs": LABS.assign(count=1)}, "two columns named 'count'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
