"""y is read rightly, or the doubt is named, however its event and time are coded, named and ordered."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from visitwise import CarryForward, IntensityWeightedGLM, LandmarkSurvivalPredictor
from visitwise._tables.columns import as_frame
from visitwise._tables.outcomes import read_cause, read_events, read_outcome
from visitwise.datasets import load_pbc, make_gap_times
from visitwise.metrics import landmark_brier_score, subject_outcomes
from visitwise.model_selection import SubjectKFold

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = pd.DataFrame({"id": [1, 1, 2, 3, 4], "time": [0, 1, 0, 0, 0]})
EVENT, TIME = np.array([1, 1, 0, 1, 0]), np.array([40, 40, 365, 72, 200])


def read(y, frame=X):
    outcomes = read_events(y, frame, "id")
    return outcomes.code.tolist(), outcomes.time.tolist()


@pytest.mark.parametrize(
    "name", ["censored", "CNSR", "is_censored", "rightCensored", "cens", "os_censor", "alive", "event_free"]
)
def test_a_flag_whose_name_says_censored_warns_and_is_read_as_before(name):
    with pytest.warns(UserWarning, match=f"{name}.*mark the censored.*name it 'event'"):
        assert read(pd.DataFrame({name: EVENT, "time": TIME})) == (EVENT.tolist(), TIME.tolist())


@pytest.mark.parametrize(
    "name", ["event", "uncensored", "not_censored", "death_censored_graft_loss", "census"]
)
def test_other_names_raise_no_doubt(name):
    assert read(pd.DataFrame({name: EVENT, "censoring_time": TIME}))[0] == EVENT.tolist()


@pytest.mark.parametrize("names", [("futime", "fustat"), ("OS.time", "OS"), ("T", "E"), ("a", "b"), (0, 1)])
@pytest.mark.parametrize("time", [TIME, TIME / 365.25, np.array([2, 2, 5, 1, 3])])
def test_the_time_may_come_first_under_any_names(names, time):
    assert read(pd.DataFrame(dict(zip(names, (time, EVENT), strict=True)))) == (EVENT.tolist(), time.tolist())


def test_the_time_may_come_before_causes_gaps_or_be_a_duration():
    causes = [2, 2, 0, 1, 0]
    assert read(np.c_[TIME, causes]) == (causes, TIME.tolist())
    assert read(pd.DataFrame({"a": pd.to_timedelta(TIME, "D"), "b": causes})) == (causes, TIME.tolist())
    gaps, y = make_gap_times(20, random_state=0)
    assert read(np.c_[y["time"], y["event"]], gaps) == read(y, gaps)


@pytest.mark.parametrize(
    "y",
    [
        pd.DataFrame({"dead_at_30_days": [1, 1, 0, 1, 0], "stay": [3, 3, 2, 1, 2]}),
        pd.DataFrame({"event": [3, 3, 2, 1, 2], "time": [1, 1, 0, 1, 1]}),
        pd.DataFrame({0: [2, 2, 0, 1, 0], 1: 1}),
    ],
)
def test_small_whole_times_stay_second(y):
    assert read(y) == (y.iloc[:, 0].tolist(), y.iloc[:, 1].tolist())


def test_an_order_that_nothing_settles_is_named():
    with pytest.warns(UserWarning, match="If it is the time, put it second"):
        read(np.c_[[6, 6, 3, 4, 5], [2, 2, 0, 1, 0]])


def test_two_outcomes_of_a_regression_do_not_change_the_folds():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.repeat(np.arange(30), 4), "time": np.tile(np.arange(4), 30)})
    y = np.c_[rng.gamma(2, size=120), rng.random(120) < 0.3]
    for (_, with_y), (_, without) in zip(*(SubjectKFold(3).split(visits, v) for v in (y, None)), strict=True):
        assert_array_equal(with_y, without)


def test_a_time_of_death_that_is_blank_for_the_living_is_the_event():
    death = np.where(EVENT, TIME, np.nan)
    assert read(pd.DataFrame({"death_day": death, "last_seen": TIME})) == (EVENT.tolist(), TIME.tolist())
    assert read(np.c_[death, TIME]) == (EVENT.tolist(), TIME.tolist())
    for columns in (["dead", "death_day"], ["death_day", "dead"]):
        with pytest.raises(ValueError, match="'death_day' of y is missing.*Keep those subjects.*last seen"):
            read(pd.DataFrame({"dead": EVENT, "death_day": death})[columns])


def test_a_missing_event_is_never_taken_for_a_censoring():
    with pytest.raises(ValueError, match="'event' of y is missing"):
        read(pd.DataFrame({"event": [1, 1, np.nan, 2, 0], "time": TIME}))


def test_r_status_is_named_and_its_advice_gives_the_fit_of_true_and_false():
    visits, y = load_pbc(return_X_y=True)
    status = pd.DataFrame({"time": y["time"], "status": y["event"] + 1})
    model = LandmarkSurvivalPredictor(["log_bili"], process=CarryForward(), horizon=2)
    with pytest.raises(ValueError, match="competing causes.*R's status.*status == 2"):
        model.fit(visits, status)
    mended = model.fit(visits, status.assign(status=status["status"] == 2)).summary()
    assert_allclose(mended["coef"], model.fit(visits, y).summary()["coef"])


@pytest.mark.parametrize(("name", "cause"), [("status", 2), (0, 2), ("dead", 1)])
def test_codes_that_may_be_r_status_warn_when_a_cause_is_given(name, cause):
    code = np.resize([1, 2], 100)
    with pytest.warns(UserWarning, match="read as competing causes.*R's status"):
        assert read_cause(cause, code, y=pd.DataFrame({name: code, "time": 5})) == cause


@pytest.mark.parametrize(
    ("name", "cause", "n"), [("event", 1, 100), ("event", 2, 100), ("status", 1, 100), ("status", 2, 12)]
)
def test_two_causes_without_a_censoring_and_small_folds_do_not_warn(name, cause, n):
    code = np.resize([1, 2], n)
    assert read_cause(cause, code, y=pd.DataFrame({name: code, "event_time": 5})) == cause


@pytest.mark.parametrize("index", [range(5), list("abcde"), [7, 7, 8, 9, 10]])
def test_indexes_in_another_order_warn(index):
    visits = X.set_axis(index)
    y = pd.DataFrame({"event": EVENT, "time": TIME}, index=index)
    with pytest.warns(UserWarning, match="same labels in another order"):
        read(y, visits[::-1])
    with pytest.warns(UserWarning, match="same labels in another order"):
        read_outcome(y["time"], visits[::-1], "id")


def test_both_mends_of_a_reordered_index_work():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.arange(40), "time": 1.0, "x": rng.normal(size=40)})
    y, shuffled = 2 * visits["x"] + rng.normal(size=40), visits.sample(frac=1, random_state=0)
    relabelled = y.set_axis(shuffled.index)
    coef = IntensityWeightedGLM("x").fit(visits, y).coef_
    assert_allclose(IntensityWeightedGLM("x").fit(shuffled, y.loc[shuffled.index]).coef_, coef)
    assert_allclose(IntensityWeightedGLM("x").fit(visits, relabelled.set_axis(visits.index)).coef_, coef)


def test_indexes_that_cannot_mislead_do_not_warn():
    y = pd.DataFrame({"event": EVENT, "time": TIME})
    expected = EVENT.tolist(), TIME.tolist()
    assert read(y.set_axis(range(10, 15))) == expected  # other labels
    assert read(y.set_axis([1, 0, 2, 3, 4])) == expected  # the same outcomes either way
    array = as_frame(X.to_numpy())
    assert read_events(y.set_axis([4, 3, 2, 1, 0]), array, 0).time.tolist() == expected[1]
    outcomes = subject_outcomes(X.assign(id=X["id"] - 1), y)
    risk = pd.Series([0.9, 0.1, 0.6, 0.2])
    scores = [landmark_brier_score(o, risk, landmark=1, horizon=100) for o in (outcomes, outcomes[::-1])]
    assert_allclose(scores, (0.01 + 0.01 + 0.16 + 0.04) / 4)
