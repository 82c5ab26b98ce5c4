"""What both survival predictors promise, whatever their model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sksurv.functions import StepFunction
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from visitwise import CarryForward, LandmarkSurvivalPredictor, OrnsteinUhlenbeck, StackedLandmarkPredictor
from visitwise._numerics.markers.gaussian import fit as process_fit
from visitwise.datasets import load_pbc, make_marker_survival
from visitwise.metrics import landmark_scorer

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
SETTINGS = {"markers": ["x1", "x2"], "covariates": "a1 + a2", "horizon": 4}
MODELS = {
    "landmark": LandmarkSurvivalPredictor(**SETTINGS),
    "expected-hazard": LandmarkSurvivalPredictor(
        **SETTINGS, method="expected-hazard", process=OrnsteinUhlenbeck()
    ),
    "partial-likelihood": LandmarkSurvivalPredictor(**SETTINGS, method="partial-likelihood"),
    "stacked": StackedLandmarkPredictor(**SETTINGS),
}


@pytest.fixture(scope="module")
def data():
    """Times are whole numbers, so that events and visits fall on landmarks and horizons."""
    X, y = make_marker_survival(120, missing=0.3, noise=0.2, random_state=5)
    X["time"], y["time"] = np.floor(X["time"]), np.ceil(y["time"])
    kept = ~X.duplicated(["id", "time"]).to_numpy()
    return X[kept].reset_index(drop=True), y[kept]


@pytest.fixture(scope="module", params=MODELS)
def fitted(request, data):
    return clone(MODELS[request.param]).fit(*data)


def test_the_prediction_methods_agree_with_each_other(fitted, data):
    X, _ = data
    risk, survival = fitted.predict(X), fitted.predict_survival_function(X, return_array=True)
    assert fitted.unique_times_[[0, -1]].tolist() == [0, 4]
    assert (survival[:, 0] == 1).all()
    assert (np.diff(survival) <= 0).all()
    assert_allclose(1 - survival[:, -1], risk, atol=1e-12)
    assert_allclose(np.exp(-fitted.predict_cumulative_hazard_function(X, return_array=True)), survival)
    assert_allclose(
        fitted.predict_survival_function(X, return_array=True, times=[4, 0, 2]),
        survival[:, np.searchsorted(fitted.unique_times_, [4, 0, 2])],
    )
    curves = fitted.predict_survival_function(X)
    assert isinstance(curves[0], StepFunction)
    assert_allclose([1 - curve(4) for curve in curves], risk, atol=1e-12)
    now = (X["time"] == 3).to_numpy()
    assert_allclose(fitted.predict_risk(X, landmark=3)[X["id"][now]], risk[now], atol=1e-12)


@given(landmark=st.floats(0, 15), seed=st.integers(0, 99))
def test_changing_or_deleting_later_rows_changes_no_prediction(fitted, data, landmark, seed):
    X, _ = data
    early, rng = (X["time"] <= landmark).to_numpy(), np.random.default_rng(seed)
    changed = X.copy()
    changed.loc[~early, ["x1", "x2", "a2"]] = rng.normal(size=((~early).sum(), 3))
    for other in (changed, X[early]):
        pd.testing.assert_series_equal(
            fitted.predict_risk(other, landmark=landmark),
            fitted.predict_risk(X, landmark=landmark),
            check_exact=True,
        )
        assert_allclose(
            fitted.predict(other)[(other["time"] <= landmark).to_numpy()],
            fitted.predict(X)[early],
            rtol=1e-11,
        )


def test_a_subjects_risk_does_not_depend_on_who_else_is_in_the_table(fitted, data):
    X, _ = data
    assert_allclose(fitted.predict(X[X["id"] == 7]), fitted.predict(X)[X["id"] == 7], rtol=1e-11)


@pytest.mark.parametrize(("unit", "origin"), [(1 / 365.25, 2000), (86400, 1.7e9)])
def test_risks_do_not_depend_on_units_origins_ids_or_order(fitted, data, unit, origin):
    X, y = data
    order = np.random.default_rng(0).permutation(len(X))
    other = X.assign(
        id=(X["id"] * 37 % 120).astype(str),
        time=X["time"] * unit + origin,
        a1=X["a1"] * 1e9 + 2e11,
        x1=X["x1"] * 1e-4,
    )
    other, moved = other.iloc[order], Surv.from_arrays(y["event"], y["time"] * unit + origin)[order]
    refitted = clone(fitted).set_params(horizon=4 * unit).fit(other, moved)
    assert_allclose(refitted.predict(other), fitted.predict(X)[order], atol=1e-5)


def test_score_is_minus_the_brier_score_at_the_models_landmarks(fitted, data):
    assert fitted.score(*data) == pytest.approx(
        landmark_scorer("brier", landmarks=fitted.landmarks_, horizon=4)(fitted, *data)
    )
    assert -0.25 < fitted.score(*data) < 0


def test_past_the_follow_up_the_hazard_goes_on_with_one_warning(fitted, data):
    X, y = data
    with pytest.warns(UserWarning, match="past the last training follow-up") as caught:
        late = fitted.predict_risk(X, landmark=y["time"].max() + 1)
    assert len(caught) == 1
    assert (late > 0).all()
    with pytest.warns(UserWarning, match="goes on at its recent rate") as caught:
        hazard = fitted.predict_cumulative_hazard_function(
            X[X["time"] == 0], return_array=True, times=[40, 41, 42]
        )
    assert len(caught) == 1
    assert (np.diff(hazard) > 0).all()


def test_the_recent_rate_is_the_true_one_under_a_constant_hazard():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": range(8000), "time": 0.0, "x": rng.normal(size=8000)})
    wait = rng.exponential(5 * np.exp(-0.5 * X["x"]))
    model = LandmarkSurvivalPredictor(["x"], process=CarryForward(), method="expected-hazard", horizon=2)
    model.fit(X, Surv.from_arrays(wait < 6, np.minimum(wait, 6)))
    assert_allclose(
        model.predict_risk(X[:5], landmark=9), 1 - np.exp(-0.4 * np.exp(0.5 * X["x"][:5])), rtol=0.1
    )


def test_predict_risk_keeps_those_seen_by_the_landmark_and_with_y_those_at_risk(fitted, data):
    X, y = data
    later = ((X["id"] % 2 == 0) | (X["time"] > 5)).to_numpy()
    assert fitted.predict_risk(X[later], landmark=5).index.tolist() == list(range(0, 120, 2))
    assert fitted.predict_risk(X, landmark=5, y=y).index.tolist() == sorted(set(X["id"][y["time"] > 5]))
    assert fitted.predict_risk(X, landmark=-1).empty


def test_curves_that_cannot_fit_in_memory_are_refused_at_once(fitted, data, monkeypatch):
    monkeypatch.setattr("visitwise._numerics.memory._memory_limit", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"GB.*fewer times"):
        fitted.predict_survival_function(data[0], times=np.linspace(0, 4, 1000))


def test_visits_after_follow_up_are_left_out_with_a_warning(data):
    X, y = data
    extra = X.iloc[:2].assign(time=[50.0, 51.0])
    with pytest.warns(UserWarning, match="2 rows of .* after the end of follow-up"):
        model = clone(MODELS["landmark"]).fit(pd.concat([X, extra]), np.r_[y, y[:2]])
    assert_allclose(model.coef_, clone(model).fit(X, y).coef_)


def test_a_visit_at_the_event_time_never_enters_the_hazard(data):
    X, y = data
    last = ~X["id"].duplicated(keep="last").to_numpy()
    extra = X[last].assign(time=y["time"][last], x1=100.0 * y["event"][last])
    model = clone(MODELS["expected-hazard"]).set_params(process=CarryForward(), markers=["x1"])
    X = X.fillna({"x1": 5.0})
    assert_allclose(clone(model).fit(pd.concat([X, extra]), np.r_[y, y[last]]).coef_, model.fit(X, y).coef_)


@pytest.mark.parametrize("name", ["landmark", "stacked"])
def test_faulty_outcomes_and_settings_are_named(data, name):
    X, y = data
    differing = y.copy()
    differing["time"][np.flatnonzero(X["id"].duplicated())[0]] += 1
    for settings, outcome, message in [
        ({"horizon": None}, y, "horizon must be given"),
        ({"horizon": -1}, y, "horizon.*positive"),
        ({}, differing, "differs between the rows of 1 subject"),
        ({}, Surv.from_arrays(y["event"] & False, y["time"]), "no events"),
        ({}, y["time"], "event indicator and a time"),
        ({}, pd.DataFrame({"event": y["event"] * 2, "time": y["time"]}), "competing causes.*cause="),
        ({"cause": 2}, y, "no events of cause 2"),
        ({"landmarks": [100]}, y, "No event falls within the horizon"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(MODELS[name]).set_params(**settings).fit(X, outcome)


def test_a_separating_term_is_named_and_a_penalty_mends_it(data):
    X, y = data
    X, model = X.assign(spared=~y["event"]), clone(MODELS["landmark"]).set_params(covariates="a1 + spared")
    with pytest.warns(ConvergenceWarning, match="did not settle: 'spared'.*alpha"):
        model.fit(X, y)
    assert np.isfinite(model.predict(X)).all()
    assert -10 < model.set_params(alpha=5).fit(X, y).coef_[-1] < 0


def test_a_term_in_time_alone_cannot_be_told_from_the_baseline(data):
    with pytest.raises(ValueError, match="hazard.*constant or collinear.*'time'"):
        clone(MODELS["expected-hazard"]).set_params(covariates="a1 + time").fit(*data)


def test_memory_reuses_the_trajectory_fit_across_the_hazards_settings(data, tmp_path, monkeypatch):
    calls, maximise = [], process_fit.maximise
    monkeypatch.setattr(
        process_fit, "maximise", lambda *given, **options: calls.append(1) or maximise(*given, **options)
    )
    model = LandmarkSurvivalPredictor(**SETTINGS, memory=str(tmp_path))
    for settings in [{}, {"alpha": 3}, {"method": "expected-hazard"}, {"horizon": 2}]:
        cached = clone(model).set_params(**settings).fit(*data)
    StackedLandmarkPredictor(CoxPHSurvivalAnalysis(alpha=1), **SETTINGS, memory=str(tmp_path)).fit(*data)
    assert len(calls) == 1
    assert_array_equal(cached.covariance_, clone(cached).set_params(memory=None).fit(*data).covariance_)
    clone(model).set_params(process__noise=False).fit(*data)
    assert len(calls) == 3


def test_results_are_the_same_in_batches_on_threads_and_without_kept_forecasts(data, monkeypatch):
    whole = clone(MODELS["expected-hazard"]).fit(*data)
    for name, value in [("BATCH_POINTS", 100), ("_KEPT_ANYWAY", 0), ("_KEPT_PER_INTERVAL", 10)]:
        monkeypatch.setattr(f"visitwise._numerics.hazards.forecast_exposure.{name}", value)
    monkeypatch.setattr("visitwise._numerics.markers.gaussian.fit._BATCH_VALUES", 5000)
    monkeypatch.setattr("visitwise._numerics.compiled.kernels.thread_count", lambda: 2)
    batched = clone(whole).fit(*data)
    assert_allclose(batched.coef_, whole.coef_, rtol=1e-6)
    assert_allclose(batched.covariance_, whole.covariance_, rtol=1e-5)


def test_intervals_hold_the_curves_and_survive_pickling(data):
    X, y = data
    y = pd.DataFrame({"event": y["event"] * (1 + X["id"] % 2), "time": y["time"]})
    model = pickle.loads(pickle.dumps(clone(MODELS["landmark"]).set_params(cause=2).fit(X, y)))
    table = model.predict_interval(X, landmark=3, times=[0, 4])
    start, end = table.xs(0, level="time"), table.xs(4, level="time")
    assert (start.to_numpy() == [1, 1, 1, 0, 0, 0]).all()
    assert_allclose(end["risk"], model.predict_risk(X, landmark=3))
    assert (end["risk"] < 1 - end["survival"]).all()
    for name in ("survival", "risk"):
        assert ((end[f"{name}_low"] < end[name]) & (end[name] < end[f"{name}_high"])).all()


def test_a_step_in_time_is_exact_at_a_landmark_that_training_did_not_have():
    X, y = make_marker_survival(300, random_state=0)
    settings = {"covariates": "I(time > 3)", "process": CarryForward(), "horizon": 4, "landmarks": [0, 6]}
    model = LandmarkSurvivalPredictor(["x1"], **settings).fit(X, y)
    visits = pd.DataFrame({"id": [0, 1, 2], "time": [-9, 1.3, 9], "x1": 5.0})
    before, across, after = model.predict_cumulative_hazard_function(visits, True, times=[1.7, 4])
    assert across[1] == pytest.approx(before[0] + after[1] - after[0], rel=1e-6)


def test_predicting_before_anyone_was_followed_gives_a_warning(data):
    X, y = data
    late = (X["time"] >= 5).to_numpy()
    with pytest.warns(UserWarning, match="followed nobody before time 5"):
        clone(MODELS["expected-hazard"]).fit(X[late], y[late]).predict_risk(X, landmark=0)


def test_an_event_at_the_first_visit_is_reported(data):
    X, y = data
    with pytest.warns(UserWarning, match=r"event of 1 subject \(id -1\) is at their first visit"):
        clone(MODELS["landmark"]).fit(
            pd.concat([X, X[:1].assign(id=-1)]), np.r_[y, Surv.from_arrays([True], [0.0])]
        )


@pytest.mark.filterwarnings("ignore:The hazard of cause 1")
@pytest.mark.parametrize("rank", [0, 30, -3])
def test_a_lone_competing_event_leaves_the_main_causes_intervals_alone(rank):
    X, y = load_pbc(return_X_y=True, competing=True)
    model = LandmarkSurvivalPredictor(
        ["log_bili", "albumin"], covariates="age + sex", method="expected-hazard", horizon=2
    )
    died = y["event"] == 2
    plain = (
        clone(model).fit(X, Surv.from_arrays(died, y["time"])).predict_interval(X[:11], landmark=2, times=2)
    )
    y["event"] = 2 * died + (y["time"] == np.unique(y["time"][~died & (y["time"] > 4)])[rank])
    competing = model.set_params(cause=2).fit(X, y).predict_interval(X[:11], landmark=2, times=2)
    assert_allclose(competing, plain, rtol=0.01, atol=1e-12)


def test_the_default_mean_keeps_its_intercept_and_yields_to_a_spline_in_time(data):
    model = clone(MODELS["landmark"])
    assert_allclose(
        clone(model).set_params(covariates="a1 + a2 - 1").fit(*data).coef_, model.fit(*data).coef_
    )
    assert "x1: time" not in model.set_params(covariates="bs(time, df=4)").fit(*data).trajectory_.terms_
