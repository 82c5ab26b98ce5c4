"""A term means what it does in R's coxph, or a message says why not. References are from survival 3.5-3."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis

from visitwise import (
    AutoLandmarkPredictor,
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    MultiScale,
    StackedLandmarkPredictor,
)
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("error")
X, y = load_pbc(return_X_y=True)


def cox(formula, markers=("log_bili",), X=X, **settings):
    settings = {"process": CarryForward(), "method": "partial-likelihood", "horizon": 2} | settings
    return LandmarkSurvivalPredictor(list(markers), hazard_formula=formula, **settings).fit(X, y)


def test_a_carried_marker_is_a_factor_with_its_own_levels():
    assert_allclose(cox("C(stage)", ["stage"]).coef_, [-0.3223, 0.9869, 1.9410], atol=1e-4)


@pytest.mark.parametrize("term", ["I(stage == 2)", "I(stage >= 3)", "I(bili > 1.1)", "I(bili <= 0.7)"])
def test_a_cut_off_sees_a_carried_value_as_it_was_written(term):
    assert_allclose(cox(term, ["stage", "bili"]).coef_, cox(term, []).coef_, rtol=1e-9)


def test_a_factor_of_a_forecast_or_of_nothing_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="would make a level of every forecast"):
        cox("C(stage)", ["stage"], process=Brownian(), method="landmark")
    with pytest.raises(ValueError, match=r"C\(stage\) has no level yet in 1 row"):
        cox("C(stage)", ["stage"], X.assign(stage=X["stage"].mask(X.index == 0)))


def test_the_log_of_time_is_needed_at_event_times_only():
    model = cox("log_bili + age + age:log(time) + log_bili:I(time > 3)")
    assert_allclose(model.coef_, [1.4867, 0.0528, -0.0073, -0.2135], atol=1e-4)
    assert model.predict_risk(X, landmark=0).between(0, 1).all()
    terms = "age + age:log(time)"
    assert_allclose(cox(None, [], covariates=terms).coef_, cox(terms, []).coef_, rtol=1e-7)
    assert np.isfinite(cox("age + age:log(time - landmark)", method="landmark", landmarks=[0, 2]).coef_).all()
    with pytest.raises(ValueError, match="NaN or infinite"):
        cox("log(trt - 1)", X=X.assign(trt=X["id"] % 2))


def test_a_logarithm_takes_a_base():
    assert_allclose(cox("log(age, 2)").coef_, cox("log(age)").coef_ * np.log(2))


def test_a_function_of_a_normal_score_is_named_unless_it_has_no_unit():
    settings = {"process": MultiScale(n_scales=1), "method": "landmark", "landmarks": [1, 3]}
    with pytest.warns(UserWarning, match=r"'I\(bili > 2\)' is its normal score"):
        cox("I(bili > 2)", ["bili"], **settings)
    assert len(cox("bs(bili, df=3) + sex", ["bili"], **settings).coef_) == 4


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("factor(trt)", r"is C\(x\)"),
        ("ns(age, 3)", "natural spline is cr"),
        ("I(age^2)", r"\^ is \*\*"),
        ("I(age > 50 & trt == 1)", "bind before"),
        ("poly(age, 2, raw=TRUE)", "True and False"),
        ("I(sex %in% c('f'))", "np.isin"),
        ("age + tt(age)", "x:log"),
    ],
)
def test_what_r_spells_otherwise_is_named(formula, advice):
    with pytest.raises(ValueError, match=advice):
        cox(formula)


def test_what_r_reads_otherwise_is_named_and_the_advice_gives_its_meaning():
    with pytest.warns(UserWarning, match="R also fits one where it does not.*add the term log_bili"):
        cox("I(age > 50):log_bili")
    with pytest.warns(UserWarning, match="adds conditions as 'or'"):
        cox("I((age > 50) + (stage > 2))")
    counted = X.assign(n=(X["age"] > 50).astype(int) + (X["stage"] > 2))
    assert_allclose(cox("I(0 + (age > 50) + (stage > 2))").coef_, cox("n", X=counted).coef_)


def test_without_markers_it_is_coxs_model_of_the_covariates():
    first = ~X["id"].duplicated().to_numpy()
    peer = CoxPHSurvivalAnalysis().fit(X.loc[first, ["age"]], y[first])
    model = cox(None, [], covariates="age")
    assert model.trajectory_ is None
    assert_allclose(model.coef_, peer.coef_, rtol=1e-6)
    survival = [curve(2) for curve in peer.predict_survival_function(X.loc[first, ["age"]])]
    assert_allclose(1 - model.predict_risk(X, landmark=0), survival, rtol=1e-6)


@pytest.mark.parametrize("kind", [LandmarkSurvivalPredictor, StackedLandmarkPredictor, AutoLandmarkPredictor])
def test_with_no_columns_at_all_the_risk_is_the_observed_share(kind):
    model = kind(horizon=2, landmarks=[0]).fit(X[["id", "time"]], y)
    share = (y["event"] & (y["time"] <= 2))[~X["id"].duplicated()].mean()
    assert_allclose(model.predict_risk(X[["id", "time"]], landmark=0), share, atol=0.003)


@pytest.mark.parametrize(
    ("settings", "landmark", "horizon"),
    [
        ({"landmarks": [0]}, 0, 4),
        ({"landmarks": [0, 3], "horizon": 0.5}, 3, 0.5),
        ({"method": "expected-hazard"}, 0, 4),
    ],
)
def test_a_stratum_that_was_followed_for_less_is_named_when_it_is_outlasted(settings, landmark, horizon):
    rng = np.random.default_rng(0)
    centre, time = np.repeat(["new", "old"], 300), rng.exponential(3, 600)
    end = np.where(centre == "new", 1, 6)
    visits = pd.DataFrame({"id": range(600), "time": 0.0, "centre": centre})
    model = LandmarkSurvivalPredictor(strata="centre", **{"horizon": 4} | settings)
    model.fit(visits, pd.DataFrame({"event": time < end, "time": np.minimum(time, end)}))
    model.predict_risk(visits[300:], landmark=landmark, horizon=horizon)
    model.predict_risk(visits, landmark=0, horizon=0.5)
    with pytest.warns(UserWarning, match="300 predictions of 600 reach past.*'new' of 'centre'"):
        model.predict_risk(visits, landmark=landmark, horizon=horizon)
