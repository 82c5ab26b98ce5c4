import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from visitwise import make_gap_table
from visitwise.datasets import make_gap_times

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EVENTS = pd.DataFrame({"id": [1, 1, 3], "time": [80, 30, 50], "over": [82, 35, np.nan], "grade": [3, 2, 1]})
PEOPLE = pd.DataFrame({"id": [3, 2, 1], "end": [60, 90, 100], "arm": ["b", "b", "a"]})
PERIODS = {"start_col": "start", "time_col": "stop", "event_col": "event"}


def periods(*rows):
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "dose"])


def test_events_with_breaks_give_the_gaps_worked_out_by_hand():
    X, y = make_gap_table(EVENTS, PEOPLE, resume_col="over", end_of_followup="end")
    expected = {
        "id": [1, 1, 1, 2, 3],
        "time": [0.0, 35, 82, 0, 0],
        "gap_number": [1, 2, 3, 1, 1],
        "previous_gap": [0.0, 30, 45, 0, 0],
        "previous_break": [0.0, 5, 2, 0, 0],
        "arm": list("aaabb"),
        "previous_grade": [np.nan, 2, 3, np.nan, np.nan],  # a gap never sees the event that ends it
    }
    assert_frame_equal(X, pd.DataFrame(expected))
    assert y.tolist() == [(True, 30), (True, 45), (False, 18), (False, 90), (True, 50)]


@given(st.integers(0, 1000))
def test_every_form_of_the_same_history_gives_the_same_gaps(seed):
    X, y = make_gap_times(20, followup=50, followup_sd=40, random_state=seed)
    rows = pd.DataFrame(
        {"id": X["id"], "start": X["time"], "stop": X["time"] + y["time"], "event": y["event"]}
    )
    ends = rows[~rows["event"]][["id", "stop"]].rename(columns={"stop": "end"})
    middle = rows["start"] + y["time"] / 3
    split = pd.concat([rows.assign(stop=middle, event=False), rows.assign(start=middle)])
    events = rows[rows["event"]].sample(frac=1, random_state=seed)
    times = events[["id", "stop"]]
    for table, outcome in [
        make_gap_table(split.sample(frac=1, random_state=seed), **PERIODS),
        make_gap_table(events, ends, **PERIODS, end_of_followup="end"),
        make_gap_table(pl.from_pandas(times), ends, time_col="stop", end_of_followup="end"),
        make_gap_table(ends.merge(times, how="left"), ends, time_col="stop", end_of_followup="end"),
        make_gap_table(rows.drop(columns="start"), ends[["id"]], time_col="stop", event_col="event"),
    ]:
        assert_allclose(table[X.columns[:4]], X[X.columns[:4]], atol=1e-9)
        assert_allclose(outcome.tolist(), y.tolist(), atol=1e-9)


def test_one_table_will_do_when_it_enrols_everyone():
    joined = PEOPLE.merge(EVENTS[["id", "time"]], how="left")
    X, y = make_gap_table(joined, end_of_followup="end", start_of_followup=10)
    assert X["arm"].tolist() == list("aaabbb")
    assert y["time"].tolist() == [20, 50, 20, 80, 40, 10]


def test_a_gap_takes_its_first_periods_values_and_skips_breaks():
    rows = periods((1, 0, 10, 1, 5), (1, 14, 20, 0, 6), (1, 25, 30, 0, 7), (1, 30, 32, 1, 8))
    with pytest.warns(UserWarning, match=r"break without an event.*id 1"):
        X, y = make_gap_table(rows, **PERIODS, end_of_followup=40)
    assert X[["time", "previous_break", "dose"]].to_numpy().tolist() == [[0, 0, 5], [14, 4, 6], [32, 0, 8]]
    assert y.tolist() == [(True, 10), (True, 13), (False, 8)]


def test_the_end_of_followup_cuts_gaps_and_reports_what_is_lost():
    people = PEOPLE.assign(end=[50, 0, 70])
    with pytest.warns(UserWarning) as caught:
        X, y = make_gap_table(EVENTS[["id", "time"]], people, end_of_followup="end")
    assert list(zip(X["id"], y.tolist(), strict=True)) == [(1, (True, 30)), (1, (False, 40)), (3, (True, 50))]
    late, absent = (str(warning.message) for warning in caught)
    assert "after the end" in late and "id 1" in late and "no time at risk" in absent and "id 2" in absent


def test_censoring_rows_are_never_overruled_in_silence():
    rows = pd.DataFrame({"id": [1, 1, 2, 3], "time": [5, 50, 90, 60], "status": [1, 0, 0, 0]})
    with pytest.warns(UserWarning, match="give event_col='status'"):
        make_gap_table(rows, PEOPLE, end_of_followup="end")
    with pytest.warns(UserWarning, match=r"last row of 1 subject \(id 1\) is no event"):
        make_gap_table(rows, PEOPLE, event_col="status", end_of_followup="end")


def test_a_table_in_which_everyone_has_an_event_is_suspect():
    with pytest.warns(UserWarning, match="Every subject in events has an event"):
        make_gap_table(EVENTS[["id", "time"]], end_of_followup=100)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EVENTS, {"end_of_followup": None}, "end of follow-up is unknown for 3 subjects"),
        (EVENTS.assign(id=[1, 1, 9]), {}, r"id 9\) who are not in subjects"),
        (EVENTS.assign(id=["1", "1", "3"]), {}, "numbers in subjects and text in events"),
        (EVENTS.assign(time=[30, 30, 50]), {}, r"repeats a subject and a time.*id 1"),
        (EVENTS.assign(over=[82, 81, 55]), {"resume_col": "over"}, "before the subject is at risk again"),
        (EVENTS.assign(over=[82, np.nan, 55]), {"resume_col": "over"}, "missing.*before a later event"),
        (EVENTS.assign(over=[2, 5, 1]), {"resume_col": "over"}, "before the event's time"),
        (EVENTS, {"start_of_followup": 40}, "before the start of follow-up"),
        (EVENTS.assign(time=pd.Timestamp("2024-01-01")), {}, "holds dates. Subtract"),
        (EVENTS.assign(time=[80, np.nan, 50]), {}, r"time is missing \(NaN\) in 1 row.*id 1"),
        (periods((1, 0, 10, 1, 5)), PERIODS | {"start_of_followup": 4}, "starts before start_of_followup"),
        (EVENTS, {"event_col": "grade"}, "not 0 or 1"),
        (EVENTS, {"end_of_followup": "last"}, "subjects has no column 'last'"),
        (EVENTS.assign(gap=1), {}, "two columns named 'previous_gap'"),
        (periods((1, 0, 10, 1, 5), (1, 8, 20, 0, 5)), PERIODS, "overlapping"),
        (periods((1, 12, 10, 1, 5)), PERIODS, "stops before it starts"),
        (periods((1, 0, 10, 1, 5)), PERIODS | {"event_col": None}, "give event_col"),
    ],
)
def test_faulty_events_are_named(events, options, message):
    with pytest.raises(ValueError, match=message):
        make_gap_table(events, PEOPLE, **{"end_of_followup": "end"} | options)


def test_a_column_that_varies_between_events_is_never_taken_for_a_covariate():
    events = pd.DataFrame({"id": [1, 1, 2], "time": [3, 5, np.nan], "grade": [1, 2, 0]})
    with pytest.raises(ValueError, match="'grade' varies"):
        make_gap_table(events, end_of_followup=9)
