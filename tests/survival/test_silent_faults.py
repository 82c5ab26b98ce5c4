"""Tables on which a fit would run and mislead: each is fitted rightly, or named."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.linear_model import CoxPHSurvivalAnalysis

from visitwise import (
    Brownian,
    CarryForward,
    DataShiftWarning,
    LandmarkSurvivalPredictor,
    StackedLandmarkPredictor,
    TrajectoryModel,
)
from visitwise._base import cache
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("error")
LAST_VALUE = {"markers": ["m"], "process": CarryForward(), "horizon": 1, "landmarks": [0]}


@pytest.fixture(scope="module")
def pbc():
    X, y = load_pbc(return_X_y=True)
    return X[["id", "time", "log_bili", "age", "sex"]], y


def yearly_events(effect, n_causes=1, n=1500, seed=0):
    """Four in ten have an event each year, and only the year is recorded."""
    rng = np.random.default_rng(seed)
    marker = rng.normal(size=n)
    year = np.ceil(rng.exponential(2 * np.exp(-effect * marker)))
    code = (year <= 4) * rng.integers(1, n_causes + 1, n)
    return pd.DataFrame({"id": range(n), "time": 0.0, "m": marker}), pd.DataFrame(
        {"event": code, "time": np.minimum(year, 4)}
    )


@pytest.mark.parametrize("n_causes", [1, 2])
@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize(
    "model",
    [
        LandmarkSurvivalPredictor(**LAST_VALUE, cause=1),
        LandmarkSurvivalPredictor(**LAST_VALUE, cause=1, method="partial-likelihood"),
        StackedLandmarkPredictor(**LAST_VALUE, cause=1),
    ],
    ids=["landmark", "partial-likelihood", "stacked"],
)
def test_with_heavily_tied_events_the_mean_risk_is_the_observed_one(model, effect, n_causes):
    X, y = yearly_events(effect, n_causes)
    observed = ((y["event"] == 1) & (y["time"] == 1)).mean()
    assert clone(model).fit(X, y).predict_risk(X, landmark=0).mean() == pytest.approx(observed, abs=0.01)


def test_with_heavily_tied_events_the_interval_is_the_binomial_one():
    X, y = yearly_events(0)
    row = (
        LandmarkSurvivalPredictor(**LAST_VALUE)
        .fit(X, y)
        .predict_interval(X[:1].assign(m=0.0), landmark=0, times=1)
    )
    share = (y["time"] == 1).mean()
    width = 2 * 1.96 * np.sqrt(share * (1 - share) / len(X))
    assert (row["risk_high"] - row["risk_low"]).item() == pytest.approx(width, rel=0.03)


def test_a_mean_risk_far_from_kaplan_meiers_is_named_with_both_figures():
    X, y = yearly_events(0, n=3000)
    observed = (y["time"] == 1).mean()
    with pytest.warns(
        UserWarning, match=rf"mean risk .* is {-np.expm1(-observed):.3f}.*Kaplan-Meier.* {observed:.3f}"
    ):
        StackedLandmarkPredictor(CoxPHSurvivalAnalysis(alpha=1e4), **LAST_VALUE).fit(X, y)


LEAKS = {
    "days": lambda X, y: y["time"] * 365.25,
    "whole months": lambda X, y: np.round(y["time"] * 12),
    "log": lambda X, y: np.log(y["time"]),
    "time left": lambda X, y: y["time"] - X["time"],
    "flag": lambda X, y: y["event"],
    "one and two": lambda X, y: 2 - y["event"],
    "words": lambda X, y: np.where(y["event"], "dead", "alive"),
    "start-stop flag": lambda X, y: y["event"] & ~X["id"].duplicated(keep="last"),
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_column_that_gives_away_the_outcome_is_named(pbc, leak):
    X, y = pbc
    model = LandmarkSurvivalPredictor(
        ["log_bili"], covariates="odd", process=CarryForward(), horizon=2, alpha=1
    )
    with pytest.warns(UserWarning, match="'odd' gives away y's .* leak"):
        model.fit(X.assign(odd=LEAKS[leak](X, y)), y)


def test_a_leak_among_the_markers_is_not_sent_to_the_covariates(pbc):
    X, y = pbc
    with pytest.raises(ValueError, match="'futime' gives away y's time"):
        LandmarkSurvivalPredictor(horizon=2).fit(X[["id", "time", "log_bili"]].assign(futime=y["time"]), y)


def test_the_age_at_entry_is_no_leak_when_age_is_the_time(pbc):
    X, y = pbc
    aged = pd.DataFrame({"event": y["event"], "time": 100 * X["age"] + y["time"]})
    model = LandmarkSurvivalPredictor(
        ["log_bili"], covariates="age", process=CarryForward(), horizon=200, alpha=1
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X.assign(time=100 * X["age"] + X["time"]), aged)
    assert not [w for w in caught if "leak" in str(w.message)]


def test_history_from_before_enrolment_is_named(pbc):
    X, y = pbc
    first = ~X["id"].duplicated().to_numpy()
    earlier = X[first].assign(time=-4.0)
    with pytest.warns(UserWarning, match="nobody has an event or is censored.*entry="):
        LandmarkSurvivalPredictor(["log_bili"], process=CarryForward(), horizon=2).fit(
            pd.concat([X, earlier]), np.r_[y, y[first]]
        )


def test_a_marker_of_pure_noise_is_named(pbc):
    X = pbc[0].assign(noise=np.random.default_rng(0).normal(size=len(pbc[0])))
    with pytest.warns(UserWarning, match="marker 'noise' is fitted as pure noise"):
        TrajectoryModel(["log_bili", "noise"]).fit(X)


def test_a_term_in_time_is_not_carried_beyond_the_landmarks_silently(pbc):
    model = LandmarkSurvivalPredictor(["log_bili"], covariates="time", horizon=2, landmarks=[1, 2, 3]).fit(
        *pbc
    )
    model.predict_risk(pbc[0], landmark=3)
    with pytest.warns(UserWarning, match="beyond the last landmark.*'time' is extrapolated"):
        model.predict_risk(pbc[0], landmark=8)


@pytest.mark.parametrize(
    ("term", "usual", "rare"), [("r", 0, 1), ("r", "no", "yes"), ("C(r)", 0, 1), ("r:age", 0, 1)]
)
def test_a_ridge_gives_a_constant_term_no_effect(pbc, term, usual, rare):
    X, y = pbc
    model = LandmarkSurvivalPredictor(["log_bili"], covariates="age", alpha=10, horizon=2)
    expected = model.fit(X, y).predict_risk(X, landmark=2)
    model.set_params(covariates=f"age + {term}").fit(X.assign(r=usual), y)
    with pytest.warns(DataShiftWarning, match="'r'"):
        assert_allclose(model.predict_risk(X.assign(r=rare), landmark=2), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="constant"):
        model.set_params(alpha=0).fit(X.assign(r=usual), y)


def test_a_large_forecast_variance_is_not_called_collinearity():
    rng = np.random.default_rng(0)
    end = rng.uniform(1, 10, 150)
    # Quick, large changes soon after entry make the diffusion huge, and the events come soonest after a visit.
    X = pd.DataFrame(
        {
            "id": np.repeat(range(150), 4),
            "time": np.tile([0, 0.01, 0.02, np.nan], 150),
            "m": rng.normal(size=600),
        }
    )
    X["time"] = X["time"].fillna(pd.Series(np.repeat(end * rng.random(150), 4)))
    model = LandmarkSurvivalPredictor(
        ["m"], process=Brownian(noise=False), method="partial-likelihood", horizon=1
    )
    y = pd.DataFrame({"event": (X.groupby("id")["time"].transform("max") < 2), "time": np.repeat(end, 4)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(model.fit(X, y).coef_).all()


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 1 / 365])
def test_another_cohort_with_the_same_ids_is_not_taken_for_the_training_one(staggered, unit):
    def cohort(seed):
        rng = np.random.default_rng(seed)
        end = np.repeat(np.round((0.5 + rng.exponential(6, 200)) / unit) * unit, 2)
        time = rng.uniform(0.1, 0.2, 400) * np.tile([staggered, 2], 200)
        X = pd.DataFrame({"id": np.repeat(range(200), 2), "time": time, "m": rng.normal(size=400)})
        return X, pd.DataFrame({"event": end < 3, "time": np.minimum(end, 3)})

    X, y = cohort(0)
    model = LandmarkSurvivalPredictor(**LAST_VALUE | {"landmarks": [1]})
    assert np.isfinite([model.fit(X, y).score(*cohort(seed)) for seed in range(1, 6)]).all()
    with pytest.warns(UserWarning, match="fitted on other rows of 200 subjects"):
        model.fit(X[::2], y[::2]).score(X[1::2], y[1::2])


def test_a_saved_stack_holds_no_value_for_each_training_row(pbc):
    X, y = pbc
    model = StackedLandmarkPredictor(markers=["log_bili"], horizon=2, landmarks=[1]).fit(X, y)
    forest = pickle.loads(pickle.dumps(model)).estimators_[0].forest_
    assert not [name for name, value in vars(forest).items() if isinstance(value, np.ndarray)]


def test_the_cache_holds_no_data_repeats_warnings_and_serves_one_release(pbc, tmp_path, monkeypatch):
    X, y = pbc
    X = X.assign(id="MRN-" + X["id"].astype(str), once=X["age"].where(~X["id"].duplicated(keep="last")) ** 2)
    model = LandmarkSurvivalPredictor(["log_bili", "once"], horizon=2, memory=str(tmp_path))
    for release, n_results in [(1, 1), (1, 1), (2, 2)]:
        monkeypatch.setattr(cache, "_release", lambda release=release: release)
        with pytest.warns(UserWarning, match="No subject has two measurements of 'once'"):
            model.fit(X, y)
        assert len(list(tmp_path.rglob("output.pkl"))) == n_results
    files = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(b"MRN" in content for content in files)
    assert max(map(len, files)) < 8 * X["id"].nunique()


@pytest.mark.parametrize("form", ["end", "length", "end in days"])
def test_the_end_of_a_start_stop_row_is_a_leak(form):
    visits, outcomes = load_pbc(return_X_y=True)
    stop = visits.groupby("id")["time"].shift(-1).fillna(pd.Series(outcomes["time"]))
    stop = {"end": stop, "length": stop - visits["time"], "end in days": np.round(365 * stop)}[form]
    model = LandmarkSurvivalPredictor(["log_bili", "tstop"], process=CarryForward(), horizon=2, landmarks=[1])
    with pytest.warns(UserWarning, match="'tstop' gives away y's time on each subject's last row"):
        model.fit(visits.assign(tstop=stop), outcomes)


@pytest.mark.parametrize("period", [2, 5, 10])
def test_a_period_in_the_ids_does_not_bias_the_check_of_the_mean_risk(period):
    rng = np.random.default_rng(0)
    exposed = np.arange(3000) % period == period // 2
    time = rng.exponential(8 * np.exp(-2.0 * exposed))
    visits = pd.DataFrame({"id": range(3000), "time": 0.0, "exposed": exposed})
    model = LandmarkSurvivalPredictor(covariates="exposed", horizon=2, landmarks=[0])
    model.fit(visits, pd.DataFrame({"event": time < 5, "time": np.minimum(time, 5)}))
    assert model.predict(visits).mean() == pytest.approx(np.mean(time <= 2), abs=0.005)
