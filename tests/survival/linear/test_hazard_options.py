"""Entry, weights, formulas, strata and the checks, where coxph gives no reference."""

import pickle

import hazards as study
import multiscale
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from visitwise import (
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    LinearMixed,
    MultiScale,
    OrnsteinUhlenbeck,
    StackedLandmarkPredictor,
)
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_calibration, subject_outcomes
from visitwise.model_selection import SubjectKFold
from visitwise.plots import PatientDisplay

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
METHODS = ["landmark", "expected-hazard", "partial-likelihood"]
X, y = load_pbc(return_X_y=True)
SETTINGS = {"markers": ["log_bili", "albumin"], "covariates": "age", "horizon": 2}


def predictor(**settings):
    return LandmarkSurvivalPredictor(**SETTINGS | settings)


@pytest.mark.parametrize("method", METHODS)
def test_the_plain_terms_as_a_formula_give_the_plain_model(method):
    """So the numerical derivatives of the first stage agree with the filter's own."""
    plain = predictor(method=method).fit(X, y)
    written = predictor(method=method, hazard_formula="log_bili + albumin + age").fit(X, y)
    assert_allclose(written.coef_, plain.coef_, rtol=1e-6)
    assert_allclose(written.summary()["se"], plain.summary()["se"], rtol=1e-3)
    intervals = [model.predict_interval(X[:50], landmark=2, times=2) for model in (written, plain)]
    assert_allclose(*intervals, rtol=1e-3)


def test_sampled_subjects_and_random_directions_keep_the_first_stages_share(monkeypatch):
    """With four in five values missing, the first stage is a large part of the error."""
    visits, outcome = study.simulate(1500, 0, study.DRIVERS["slope(m)"][1], noise=1.0)
    visits["other"] = visits["m"] + np.random.default_rng(0).normal(size=len(visits)) + visits["id"] % 3
    visits.loc[np.random.default_rng(1).random(len(visits)) < 0.8, "m"] = np.nan
    model = LandmarkSurvivalPredictor(["m", "other"], covariates="arm", process=LinearMixed(), horizon=2)
    exact = clone(model).fit(visits, outcome).summary()["se"]
    model.set_params(hazard_formula="m + other + arm")
    assert_allclose(model.fit(visits, outcome).summary()["se"], exact, rtol=1e-3)
    # As in a large fit. The bound is the one that every standard error is held to against the jackknife.
    for name, value in [("_RANDOM_DIRECTIONS", 12), ("_BUDGET", 0)]:
        monkeypatch.setattr(f"visitwise.survival.linear._first_stage_error.{name}", value)
    assert_allclose(model.fit(visits, outcome).summary()["se"], exact, rtol=0.1)


@pytest.mark.parametrize("method", METHODS[1:])
def test_an_interaction_carries_its_share_of_the_variance(method):
    """With a stratum and an effect for each arm, the arms are fitted apart, from the same trajectories."""
    visits = X.assign(one=X["trt"].eq(1) * 1, other=X["trt"].ne(1) * 1)
    settings = {"markers": ["log_bili"], "method": method, "strata": "trt", "covariates": None}
    apart = predictor(hazard_formula="log_bili:one + log_bili:other", **settings).fit(visits, y)
    contrast = predictor(hazard_formula="log_bili + log_bili:other", **settings).fit(visits, y)
    assert_allclose(np.cumsum(contrast.coef_), apart.coef_, rtol=1e-6)
    assert_allclose(contrast.predict(visits), apart.predict(visits), rtol=1e-5)
    doubled = predictor(hazard_formula="log_bili:two", **settings).fit(visits.assign(two=2.0), y)
    assert_allclose(2 * doubled.coef_, predictor(**settings).fit(visits, y).coef_, rtol=1e-6)


def test_a_function_of_a_last_value_is_that_function_as_a_marker():
    squared = predictor(markers=["albumin", "square"], process=CarryForward()).fit(
        X.assign(square=X["albumin"] ** 2), y
    )
    written = predictor(process=CarryForward(), hazard_formula="albumin + I(albumin**2) + age").fit(X, y)
    assert_allclose(written.summary(), squared.summary(), rtol=1e-6)


def test_a_spline_of_a_moving_forecast_is_interpolated_closely(monkeypatch):
    model = predictor(
        process=OrnsteinUhlenbeck(),
        hazard_formula="bs(log_bili, df=5) + albumin * landmark",
        landmarks=[0, 2, 4],
    )
    quick = clone(model).fit(X, y)
    monkeypatch.setattr("visitwise.survival.linear._terms._KINKED_TOLERANCE", 0.0)
    assert_allclose(quick.predict_risk(X, landmark=3), model.fit(X, y).predict_risk(X, landmark=3), atol=1e-3)


@pytest.mark.parametrize("process", [CarryForward(), OrnsteinUhlenbeck()], ids=repr)
def test_averages_and_slopes_are_those_of_the_forecasts(process):
    moves = isinstance(process, OrnsteinUhlenbeck)
    model = predictor(process=process, hazard_formula="average(log_bili)" + " + slope(albumin)" * moves).fit(
        X, y
    )
    rows = X[(X["id"] == 2) & (X["time"] < 4)]
    grid = (np.arange(50_000) + 0.5) / 10_000
    path = model.trajectory_.forecast(rows, grid)[0]
    expected = [path["log_bili"].mean(), np.diff(path["albumin"][-2:]).item() * 10_000][: 1 + moves]
    settings = model._fit_record.hazard.terms
    forecaster = model._fit_record.process.forecaster(model.trajectory_._read(rows))
    terms = settings.provider(forecaster, np.array([len(rows) - 1]), np.array([4.0])).terms(
        np.array([0]), np.ones(1)
    )
    assert_allclose(terms.mean[0] * settings.scaling.scale + settings.scaling.center, expected, rtol=1e-3)


@pytest.mark.parametrize("term", study.DRIVERS)
def test_a_hazard_driven_by_a_slope_or_an_average_is_recovered(term):
    table = study.driven_by(term, 0, n_subjects=4000)
    assert (np.abs(table["coef"] - [0.4, study.DRIVERS[term][0]]) < 3 * table["se"]).all()
    assert table.loc[term, "z"] > 3


def test_each_stratum_has_its_own_baseline():
    visits, outcome = study.steady(1500, 0)
    model = study.last_value("landmark").set_params(covariates=None, strata="arm", landmarks=[0], alpha=1e9)
    model = pickle.loads(pickle.dumps(model.fit(visits, outcome)))
    first = visits["time"] == 0
    for arm in (0, 1):
        own = first & (visits["arm"] == arm)
        ends = outcome.loc[own, "time"].to_numpy()
        at_risk = (ends[:, None] >= ends[outcome.loc[own, "event"] & (ends <= 3)]).sum(axis=0)
        row = model.predict_interval(visits[own][:1], landmark=0, times=3).iloc[0]
        assert -np.log(row["survival"]) == pytest.approx(np.sum(1 / at_risk), rel=1e-5)
        spread = np.log(np.log(row["survival_low"]) / np.log(row["survival"])) / 1.96
        assert spread == pytest.approx(np.sqrt(np.sum(at_risk**-2.0)) / np.sum(1 / at_risk), rel=0.03)


@pytest.mark.parametrize(
    "model",
    [
        predictor(alpha=5, process=Brownian(condition_on_first=True)),
        predictor(method="expected-hazard", process=OrnsteinUhlenbeck(), strata="sex"),
        predictor(process=CarryForward(), hazard_formula="log_bili * chol", markers=["log_bili", "chol"]),
        StackedLandmarkPredictor(**SETTINGS, process=CarryForward()),
    ],
    ids=["ridge", "strata", "formula", "stacked"],
)
def test_whole_weights_give_the_estimates_of_repeated_subjects(model):
    weights = (X["id"] % 4).to_numpy()
    rows = np.concatenate([np.flatnonzero(weights > k) for k in range(3)])
    copies = np.concatenate([np.full(np.sum(weights > k), 1000 * k) for k in range(3)])
    repeated = X.iloc[rows].assign(id=X["id"].to_numpy()[rows] + copies), y[rows]
    weighted, plain = clone(model).fit(X, y, sample_weight=weights), clone(model).fit(*repeated)
    assert_allclose(weighted.landmarks_, plain.landmarks_)
    # A forest draws its thresholds anew for other rows.
    tolerance = 0.03 if isinstance(model, StackedLandmarkPredictor) else 1e-5
    assert np.abs(weighted.predict(X) - plain.predict(X)).mean() < tolerance
    assert weighted.score(X, y, sample_weight=weights) == pytest.approx(
        plain.score(*repeated), abs=tolerance / 10
    )


def test_a_case_cohort_sample_gives_the_cohorts_coefficients_and_risks():
    table, error = study.case_cohort(0, n_subjects=10_000)
    assert (np.abs(table["coef"] - [1, -0.5]) < 3 * table["se"]).all()
    assert abs(error) < 0.005


def test_weights_pass_through_pipelines_routing_and_into_learners():
    weights, cv = 1.0 + X["id"] % 3, list(SubjectKFold(2).split(X, y))
    train, test = cv[0]
    expected = (
        predictor().fit(X.iloc[train], y[train], weights[train]).score(X.iloc[test], y[test], weights[test])
    )
    with config_context(enable_metadata_routing=True):
        model = predictor().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        assert (
            cross_val_score(make_pipeline(model), X, y, cv=cv, params={"sample_weight": weights})[0]
            == expected
        )
    learner = make_pipeline(StandardScaler(), RandomSurvivalForest(3, min_samples_leaf=50, random_state=0))
    stacked = StackedLandmarkPredictor(learner, **SETTINGS, process=CarryForward())
    assert (
        clone(stacked).fit(X, y, 1 + 4 * y["event"]).predict(X).mean()
        > stacked.fit(X, y).predict(X).mean() + 0.03
    )
    with pytest.raises(ValueError, match="CoxPHSurvivalAnalysis.fit takes no sample_weight"):
        stacked.set_params(estimator=CoxPHSurvivalAnalysis()).fit(X, y, weights)


@pytest.mark.parametrize(
    "model", [predictor(), predictor(method="expected-hazard"), StackedLandmarkPredictor(**SETTINGS)]
)
def test_those_enrolled_before_their_first_row_are_at_risk_from_entry(model):
    later = ((X["time"] > 0) | (X["id"] % 3 > 0) | ~X["id"].duplicated(keep=False)).to_numpy()
    blanked = X.assign(log_bili=X["log_bili"].where(later), albumin=X["albumin"].where(later))
    entered = clone(model).set_params(entry=0).fit(X[later], y[later])
    assert_allclose(entered.predict(X), clone(model).fit(blanked, y).predict(X), rtol=1e-6)


def test_nobody_is_predicted_or_scored_before_their_entry():
    visits = X.assign(enrolled=X["id"] % 2 * 0.1)
    model = predictor(entry="enrolled").fit(visits, y)
    assert (model.predict_risk(visits, landmark=0.05).index % 2 == 0).all()
    assert len(model.predict_risk(visits, landmark=0.1)) == 312


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "expected-hazard"},
        {"hazard_formula": "hdl + age + male + C(landmark)"},
        {"hazard_formula": "hdl + age + male + bs(landmark, df=3)"},
    ],
)
def test_with_entry_the_mean_risk_on_nafld_is_kaplan_meiers(cohorts, settings):
    """The age is that at entry, so the baseline must be free to rise with time."""
    cohort = cohorts.load("nafld")
    visits, landmarks = cohort.complete, cohort.settings["landmarks"]
    model = LandmarkSurvivalPredictor(
        ["hdl"], covariates="age + male", horizon=5, landmarks=landmarks, entry=0, **settings
    )
    model.fit(visits, cohort.y)
    for landmark in landmarks:
        risk = model.predict_risk(visits, y=cohort.y, landmark=landmark)
        observed = landmark_calibration(
            subject_outcomes(visits, cohort.y), risk, landmark=landmark, horizon=5
        ).observed
        assert risk.mean() == pytest.approx(observed, abs=0.005)


@pytest.mark.parametrize("method", ["landmark", "expected-hazard"])
def test_the_restricted_mean_is_the_area_under_the_survival_curve(method):
    model, first = predictor(method=method).fit(X, y), X[X["time"] == 0][:20]
    area = (
        model.predict_survival_function(first, True, times=(np.arange(30_000) + 0.5) / 20_000).mean(axis=1)
        * 1.5
    )
    assert_allclose(model.predict_restricted_mean(first, landmark=0, horizon=1.5), area, rtol=3e-4)


def test_hazard_ratios_are_the_exponentials():
    table = predictor().fit(X, y).summary(exponentiate=True)
    assert_allclose(np.log(table[["ratio", "ratio_low", "ratio_high"]]), table[["coef", "ci_low", "ci_high"]])


def test_check_fit_holds_its_size_and_finds_an_effect_that_halves():
    p_values = pd.DataFrame([study.checked("landmark", False, seed, 300) for seed in range(60)])
    assert p_values.columns.unique("check").tolist() == ["follow-up", "landmark"]
    assert np.abs(p_values.mean() - 0.5).max() < 3 / np.sqrt(12 * 60)
    halving = study.checked("partial-likelihood", True, 0, 5000)
    assert halving["follow-up", "m"] < 0.01 < halving["follow-up", "arm"]


def test_check_fit_leaves_out_what_the_model_already_has():
    table = predictor(hazard_formula="log_bili * landmark").fit(X, y).check_fit(X, y)
    assert "log_bili" not in table.loc["landmark"].index
    assert table["p_value"].between(0, 1).all()


@pytest.mark.parametrize(
    ("settings", "weights", "message"),
    [
        ({}, X["id"] - 2, r"negative in 2 rows of 1 subject \(id 1\)"),
        ({}, X["time"] + 1, "sample_weight differs between the rows"),
        ({}, np.ones(312), "Repeat each subject's weight"),
        ({"strata": "rare"}, None, "strata of 'rare' have no events.*: 1"),
        ({"cluster_col": "stage"}, None, "'stage' differs between the rows"),
        ({"cluster_col": "ward"}, None, "no column 'ward'"),
        ({"entry": "time"}, None, "entry column 'time' differs"),
        ({"ties": "exact"}, None, "ties must be one of"),
        (
            {"hazard_formula": "log(albumin)", "method": "expected-hazard"},
            None,
            r"linear in the markers.*'log\(albumin\)'",
        ),
        (
            {"hazard_formula": "albumin:log_bili", "method": "partial-likelihood"},
            None,
            "linear in the markers",
        ),
        (
            {"hazard_formula": "albumin * landmark", "method": "expected-hazard"},
            None,
            "Only method='landmark'",
        ),
        ({"hazard_formula": "slope(albumin)"}, None, "Use process=LinearMixed"),
        ({"hazard_formula": "average(age)"}, None, "average takes one of the markers"),
        ({"hazard_formula": "average(log(albumin))"}, None, "a marker's name alone"),
    ],
)
def test_bad_input_is_named(settings, weights, message):
    with pytest.raises(ValueError, match=message):
        predictor(**settings).fit(X.assign(rare=X["id"] == 2), y, weights)


def test_a_stratum_that_training_did_not_see_is_named():
    with pytest.raises(ValueError, match="stratum of 'sex', 'trt' that training did not see: .'f', 7"):
        predictor(strata=["sex", "trt"]).fit(X, y).predict(X[:2].assign(trt=7))


@pytest.fixture(scope="module")
def mixed_markers():
    return multiscale.simulate(400, 0, rate=0.08)


@pytest.mark.parametrize("method", METHODS)
def test_multiscale_serves_every_method(mixed_markers, method, tmp_path_factory):
    visits, outcome = mixed_markers
    settings = {"method": method, "horizon": 2, "memory": str(tmp_path_factory.getbasetemp() / "multiscale")}
    model = LandmarkSurvivalPredictor(multiscale.MARKERS, process=multiscale.PROCESS, **settings).fit(
        visits, outcome
    )
    table = model.summary()
    assert table["per_normal_sd"].all()
    assert (np.abs(table["coef"] - pd.Series(multiscale.EFFECTS)) < 3 * table["se"]).all()
    row = pickle.loads(pickle.dumps(model)).predict_interval(visits[:1], landmark=0, times=2).iloc[0]
    assert row["risk"] / 2 < row["risk_low"] < row["risk"] < row["risk_high"] < 2 * row["risk"]
    band = PatientDisplay.from_estimator(model, visits, subject=0).forecast["skewed"]
    assert band["low"].min() >= multiscale.LIMIT


def test_on_renal_the_partial_likelihood_is_calibrated_with_multiscale(cohorts):
    visits, outcome = cohorts.load("renal")[:2]
    model = LandmarkSurvivalPredictor(["gfr"], process=MultiScale(), method="partial-likelihood", horizon=3)
    risk = model.fit(visits, outcome).predict_risk(visits, y=outcome, landmark=3)
    observed = landmark_calibration(subject_outcomes(visits, outcome), risk, landmark=3, horizon=3).observed
    assert risk.mean() == pytest.approx(observed, abs=0.03)


@pytest.mark.parametrize(
    ("method", "clock"), [("landmark", "I(time - landmark)"), ("expected-hazard", "time")]
)
def test_a_factor_crossed_with_the_baselines_clock_is_a_contrast(method, clock):
    visits = X.assign(male=1.0 * (X["sex"] == "m"))
    coefs = [
        predictor(method=method, hazard_formula=f"log_bili + {name} + {name}:{clock}").fit(visits, y).coef_
        for name in ("sex", "male")
    ]
    assert_allclose(*coefs, rtol=1e-8)


def test_a_list_of_terms_may_hold_a_slope():
    coefs = [
        predictor(process=LinearMixed(), hazard_formula=terms).fit(X, y).coef_
        for terms in (["log_bili", "slope(log_bili)"], "log_bili + slope(log_bili)")
    ]
    assert_allclose(*coefs)


def test_few_clusters_and_the_formulas_of_coxph_are_named():
    with pytest.warns(UserWarning, match="'centre' has only 3 clusters"):
        predictor(cluster_col="centre").fit(X.assign(centre=X["id"] % 3), y)
    with pytest.raises(ValueError, match="Give the column as strata="):
        predictor(hazard_formula="log_bili + strata(sex)").fit(X, y)


def test_a_landmark_before_everyones_first_row_is_named():
    with pytest.warns(UserWarning, match="Nobody has entered and has a row by the landmark 0"):
        assert predictor().fit(X, y).predict_risk(X.assign(time=X["time"] + 0.001), landmark=0).empty
