"""make_visit_table and make_gap_table read an outcome rightly, or say what settles it."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from visitwise import make_gap_table, make_visit_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABS = pd.DataFrame({"id": [1, 2], "time": 1, "k": 4})
DIED_AND_CENSORED = [(True, 72), (False, 152)]


def outcome(event, time, names=("event", "end"), start=None, **options):
    people = pd.DataFrame({"id": [1, 2], names[0]: event, names[1]: time, "start": start})
    options = {"event_col": names[0], "event_time_col": names[1], "origin_col": start and "start"} | options
    return make_visit_table(LABS, people, covariates=[], **options)[1].tolist()


def first_advice(message):
    return ast.literal_eval(re.search(r"event_labels=(\{.*?\})", str(message))[1])


@pytest.mark.parametrize("censored", [1, 2])
def test_cdisc_flag_is_refused_with_the_labels_that_read_it(censored):
    with pytest.raises(ValueError, match="CDISC") as error:
        outcome([0, censored], [72, 152], ("CNSR", "AVAL"))
    labels = first_advice(error.value)
    assert outcome([0, censored], [72, 152], ("CNSR", "AVAL"), event_labels=labels) == DIED_AND_CENSORED


@pytest.mark.parametrize("return_report", [False, True])
@pytest.mark.parametrize(
    ("name", "flag"), [("cens", [0, 1]), ("Censored", [False, True]), ("alive", ["0", "1"])]
)
def test_a_flag_named_censored_warns_and_its_labels_settle_it(name, flag, return_report):
    with pytest.warns(UserWarning, match="mark the censored") as caught:
        assert outcome(flag, [72, 152], (name, "end"), return_report=return_report) == [
            (False, 72),
            (True, 152),
        ]
    assert (
        outcome(flag, [72, 152], (name, "end"), event_labels=first_advice(caught[0].message))
        == DIED_AND_CENSORED
    )


def test_r_status_is_refused_with_the_labels_that_read_it():
    with pytest.raises(ValueError, match="1 may mean censored") as error:
        outcome([2, 1], [72, 152])
    assert outcome([2, 1], [72, 152], event_labels=first_advice(error.value)) == DIED_AND_CENSORED


@pytest.mark.parametrize("labels", [None, {None: 0}])
@pytest.mark.parametrize(
    ("death", "last_seen"),
    [
        (["2024-03-13", None], ["2024-03-13", "2024-06-01"]),
        (["13/03/2024", "NULL"], ["", "2024-06-01"]),
        (pd.to_datetime(["2024-03-13", None]), ["2024-02-01", "2024-06-01"]),
        ([20240313, np.nan], [20240313, 20240601]),
        ([72, np.nan], [72, 152]),
    ],
)
def test_a_date_of_death_may_be_blank_for_the_living(death, last_seen, labels):
    assert outcome(death, last_seen, ("dod", "seen"), "2024-01-01", event_labels=labels) == DIED_AND_CENSORED


def test_a_date_of_death_may_be_a_placeholder_or_blank_for_everyone():
    options = {"names": ("death_date", "seen"), "start": "2024-01-01"}
    seen = ["2024-03-13", "2024-06-01"]
    assert (
        outcome(["2024-03-13", "9999-12-31"], seen, **options, missing_values="9999-12-31")
        == DIED_AND_CENSORED
    )
    assert outcome([None, None], seen, **options) == [(False, 72), (False, 152)]
    with pytest.warns(UserWarning, match="'seen' is after 'death_date'"):
        assert outcome(["2024-03-13", None], "2024-06-01", **options) == DIED_AND_CENSORED


def test_a_date_of_death_given_as_the_end_is_answered_with_the_arguments_that_work():
    with pytest.raises(ValueError, match="Keep those subjects.*event_col='dod'"):
        outcome([1, 0], ["2024-03-13", None], ("dead", "dod"), "2024-01-01")


def test_the_advice_on_a_blank_flag_is_enough():
    with pytest.raises(ValueError, match=r"add None: 0 to event_labels\."):
        outcome([1, np.nan], [72, 152])
    assert outcome([1, np.nan], [72, 152], event_labels={None: 0}) == DIED_AND_CENSORED


def test_a_cause_that_is_blank_for_the_living_is_not_taken_for_a_time():
    with pytest.raises(ValueError, match="has no outcome"):
        outcome([410, np.nan], [72, 152], ("icd", "end"))


@pytest.mark.parametrize("time", [[72, 152], [0.2, 1.5], ["2024-03-13", "2024-06-01"]])
def test_an_event_and_a_time_given_the_wrong_way_round_are_named(time):
    with pytest.raises(ValueError, match="Give event_col='b' and event_time_col='a'"):
        outcome(time, [1, 0], ("a", "b"))


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("CNSR", [0, 1], "CDISC"),
        ("status", [2, 1], "not 0 or 1.*event_labels"),
        ("e", ["yes", "no"], "event_labels"),
    ],
)
def test_gap_tables_take_the_same_labels(name, flags, message):
    rows = pd.DataFrame({"id": 1, "start": [0, 5], "time": [5, 9], name: flags})
    with pytest.raises(ValueError, match=message):
        make_gap_table(rows, start_col="start", event_col=name)
    labels = dict(zip(flags, [1, 0], strict=True))
    assert make_gap_table(rows, start_col="start", event_col=name, event_labels=labels)[1].tolist() == [
        (True, 5),
        (False, 4),
    ]


def test_a_gap_tables_unread_flag_is_named_with_its_labels():
    rows, people = pd.DataFrame({"id": 1, "time": [5, 9], "censored": [0, 1]}), pd.DataFrame({"id": [1]})
    with pytest.warns(UserWarning, match="Every row of events counts") as caught:
        make_gap_table(rows, people, end_of_followup=9)
    _, y = make_gap_table(rows, people, event_col="censored", event_labels=first_advice(caught[0].message))
    assert y.tolist() == [(True, 5), (False, 4)]
