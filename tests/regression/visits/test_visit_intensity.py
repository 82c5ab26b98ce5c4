import numpy as np
import pandas as pd
import pytest
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from visit_cohorts import BOUNDS, Dense, average, lagged_cohort, literal_covariance, stack, tied_cohort

from visitwise import VisitIntensityModel
from visitwise.datasets import load_phenobarb, make_informative_visits
from visitwise.regression.visits import _pieces as pieces

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = tied_cohort()
D = Dense(X, Y)
TERMS = {
    "arm + z": stack(D.arm, D.z),
    "z + lag(y) + n_visits()": stack(D.z, D.last_y, D.n_visits),
    "arm + arm:time + z:time": stack(D.arm, D.arm * D.time, D.z * D.time),
    "z + sqrt(time - lag(seen))": stack(D.z, np.sqrt(D.time - D.last_time)),
}
X["seen"] = X["time"].where(~np.isnan(Y))


@pytest.mark.parametrize("formula", TERMS)
def test_estimates_and_errors_equal_the_literal_equation(formula):
    model = VisitIntensityModel(formula, **BOUNDS).fit(X, Y)
    assert_allclose(model.coef_, D.rates(TERMS[formula], D.ones), atol=1e-8)
    covariance = literal_covariance(lambda weights: D.rates(TERMS[formula], weights), len(D.ones))
    assert_allclose(model.covariance_, covariance, rtol=1e-5)


def test_terms_in_time_give_the_same_fit_in_small_blocks_that_are_not_kept(monkeypatch):
    model = VisitIntensityModel("arm + arm:time + z:time", **BOUNDS)
    whole = model.fit(X, Y).summary()
    monkeypatch.setattr(pieces, "_BLOCK_CELLS", 60)
    monkeypatch.setattr(pieces, "_KEPT_VALUES", 0)
    assert_allclose(model.fit(X, Y).summary(), whole, rtol=1e-8)


def test_baseline_residuals_score_and_predictions_equal_their_definitions():
    model, terms = (
        VisitIntensityModel("z + lag(y) + n_visits()", **BOUNDS).fit(X, Y),
        TERMS["z + lag(y) + n_visits()"],
    )
    risk = D.at_risk * np.exp(terms @ model.coef_)
    total = np.maximum(risk.sum(axis=0), 1e-300)
    jumps = D.event.sum(axis=0) / total
    martingale, centered = D.event - risk * jumps, terms - average(terms, risk)
    assert_allclose(model.baseline_mean(D.times, centered=False), np.cumsum(jumps))
    assert_allclose(model.residuals(X, Y), martingale.sum(axis=1), atol=1e-10)
    assert_allclose(
        model.residuals(X, Y, kind="score"), np.einsum("it,itp->ip", martingale, centered), atol=1e-10
    )
    assert_allclose(model.residuals(X, Y, kind="schoenfeld"), centered[D.event], atol=1e-10)
    assert_allclose(model.score(X, Y), np.log((risk / total)[D.event]).mean())
    expected = model.predict(X, Y)[~np.isnan(Y)] * model.baseline_mean([99]).item()
    assert_allclose(expected, np.exp(terms @ model.coef_)[D.visit] * jumps.sum())


def test_efron_fit_and_residuals_match_coxph():
    # R survival 3.5-3: coxph(Surv(start, time, event) ~ last + weight, cluster = id) on the same rows.
    X, y = load_phenobarb(return_X_y=True)
    model = VisitIntensityModel("lag(y) + weight", end_of_followup=390, ties="efron").fit(X, y)
    assert_allclose(model.coef_, [-0.081223213003, -0.14364639458], rtol=1e-7)
    assert_allclose(model.summary()["se"], [0.012988319055, 0.12548181575], rtol=1e-7)
    assert_allclose(model.log_likelihood_, -603.898161, rtol=1e-9)
    assert_allclose(model.residuals(X, y)[:3], [-0.56284893771, 0.25009914137, 0.57364306766], rtol=1e-6)


def test_errors_agree_with_the_jackknife():
    X, y = lagged_cohort(150)
    model = VisitIntensityModel("arm + lag(y)", end_of_followup=6).fit(X, y["a"])
    assert_allclose(model.summary()["se"], jackknife_se(model, X, y["a"]), rtol=0.1)


def test_at_planned_times_breslow_is_consistent_and_sees_the_current_values():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(3000), 4), "time": np.tile([1, 2, 3, 4], 3000)})
    X["ill"] = rng.integers(2, size=len(X))
    y = np.where(rng.random(len(X)) < 0.4 * 2 ** X["ill"], 1.0, np.nan)
    breslow, efron = (
        VisitIntensityModel("ill", ties=ties).fit(X, y).summary().loc["ill"] for ties in ("breslow", "efron")
    )
    assert abs(breslow["coef"] - np.log(2)) < 3 * breslow["se"]
    assert efron["ci_low"] > 1


def test_rows_that_change_nothing_change_nothing():
    repeats = X.assign(time=X["time"] + 0.5, seen=np.nan)
    model = VisitIntensityModel("z + lag(y) + n_visits() + arm:time", **BOUNDS)
    longer = model.fit(pd.concat([X, repeats]), np.r_[Y, np.full(len(Y), np.nan)]).summary()
    assert_allclose(longer, model.fit(X, Y).summary(), rtol=1e-9)


def test_weights_equal_their_definition_and_truncation_caps_them():
    model, visits = VisitIntensityModel("arm + z", **BOUNDS).fit(X, Y), ~np.isnan(Y)
    found = model.weights(X, Y, stabilize="arm + x + time")
    literal = D.weights(TERMS["arm + z"], stack(D.arm, D.x), D.ones)[0][D.visit]
    assert_allclose(found.weights[visits], literal, rtol=1e-7)
    assert np.isnan(found.weights[~visits]).all()
    assert_allclose(found.effective_sample_size, literal.sum() ** 2 / (literal**2).sum(), rtol=1e-7)

    events = visits & (X["time"] > X["start"])
    plain, capped = model.weights(X, Y).weights[events], model.weights(X, Y, truncate=0.8)
    expected = np.minimum(plain, np.quantile(plain, 0.8))
    assert_allclose(capped.weights[events], expected / expected.mean())
    assert capped.n_truncated == (plain > np.quantile(plain, 0.8) + 1e-9).sum() > 0


def test_cumulative_residuals_and_their_draws_equal_the_published_formulas():
    model, terms = VisitIntensityModel("arm + z", **BOUNDS).fit(X, Y), TERMS["arm + z"]
    curves = model._residual_curves(X, Y, n_simulations=1, random_state=0)
    assert ("functional form", "arm") not in curves
    risk = D.at_risk * np.exp(terms @ model.coef_)
    expected = risk * D.event.sum(axis=0) / np.maximum(risk.sum(axis=0), 1e-300)
    martingale, centered = D.event - expected, terms - average(terms, risk)
    information = np.einsum("it,itp,itq->pq", expected, centered, centered)
    on_coef = np.einsum("it,itp->ip", martingale, centered) @ np.linalg.inv(information)
    multipliers = np.random.RandomState(0).standard_normal(len(D.ones))

    def literal(values):
        shares = (martingale * (values - average(values, risk))).sum(axis=1)
        shares -= on_coef @ np.einsum("it,itp->p", expected * values, centered)
        return (martingale * values).sum(), multipliers @ shares

    form, rates = curves["functional form", "z"], curves["proportional rates", "z"]
    assert_allclose(form, [literal(1.0 * (D.z <= z)) for z in form.index], atol=1e-4)
    scale = terms[D.event][:, 1].std()
    assert_allclose(rates * scale, [literal(D.z * (D.time <= time)) for time in rates.index], atol=1e-4)


def test_checks_find_a_wrong_form_and_a_fading_effect_but_pass_the_true_model():
    X, y = make_informative_visits(300, updates_per_unit=2, random_state=0)
    X["fading"] = X["z"] * np.where(X["time"] < 1.5, 1, 4)

    def p_values(formula):
        model = VisitIntensityModel(formula, end_of_followup="end").fit(X, y)
        return model.check_fit(X, y, n_simulations=199, random_state=0)["p_value"]

    assert p_values("x + z").min() > 0.01
    assert (
        p_values("x + I(z**3)")[[("functional form", "I(z ** 3)"), ("link", ""), ("omnibus", "")]].max()
        <= 0.01
    )
    assert p_values("x + fading")["proportional rates", "fading"] <= 0.01


def test_a_covariate_measured_at_visits_gets_a_warning_unless_it_is_lagged():
    X, y = lagged_cohort(60, baseline=True)
    with pytest.warns(UserWarning, match=r"'b', whose values change at visits.*lag\(b\)"):
        VisitIntensityModel("b", end_of_followup=6).fit(X, y)
    VisitIntensityModel("lag(b)", end_of_followup=6).fit(X, y)


def test_follow_up_that_stops_at_the_last_visit_gets_a_warning():
    with pytest.warns(UserWarning, match="biases the visit rates"):
        VisitIntensityModel("arm").fit(*lagged_cohort(60, baseline=True))


def test_terms_in_time_alone_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="time alone.*'time'"):
        assert VisitIntensityModel("arm * time", **BOUNDS).fit(X, Y).terms_ == ["arm", "arm:time"]


@pytest.mark.parametrize("trend", ["time", "bs(time, df=3)"])
def test_a_factor_by_time_is_coded_against_its_reference_level(trend):
    model = VisitIntensityModel(f"arm + arm:{trend}", **BOUNDS)
    labelled = model.fit(X.assign(arm=np.where(X["arm"], "b", "a")), Y).summary()
    assert_allclose(labelled, model.fit(X, Y).summary(), rtol=1e-6)


def test_a_term_that_marks_those_who_never_came_is_named():
    with pytest.warns(ConvergenceWarning, match="absent"):
        VisitIntensityModel("z + absent", **BOUNDS).fit(X.assign(absent=X["id"] < 2), Y)


def test_predict_says_when_it_needs_y():
    with pytest.raises(ValueError, match=r"lag\(y\) needs the outcome"):
        VisitIntensityModel("lag(y)", **BOUNDS).fit(X, Y).predict(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "exact"}, "ties must be one of"),
        ({"end_of_followup": "z"}, "end_of_followup column 'z' differs between the rows"),
        ({"end_of_followup": 1}, "end_of_followup comes before start_of_followup"),
        ({"end_of_followup": "stop"}, "no column 'stop'"),
        ({"start_of_followup": None}, "start_of_followup must be a finite number"),
        ({"formula": "z + I(2 * z)"}, "constant or collinear.*'z'"),
        ({"formula": "log(lag(y))"}, r"log\(lag\(y\)\).*NaN or infinite in the follow-up of \d+ subjects"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        VisitIntensityModel("z", **BOUNDS).set_params(**options).fit(X, Y)


def test_the_lag_of_the_outcome_under_its_own_name_gets_a_hint():
    X, y = load_phenobarb(return_X_y=True)
    with pytest.raises(ValueError, match=r"'pain', which is not a column.*write lag\(y\)"):
        VisitIntensityModel("lag(pain)").fit(X, y)


def test_baseline_visits_alone_are_an_error():
    with pytest.raises(ValueError, match="no visit after start_of_followup"):
        VisitIntensityModel("z", **BOUNDS).fit(X, np.where(X["time"] == X["start"], Y, np.nan))


def test_subjects_who_never_came_do_not_hide_that_follow_up_ends_at_visits():
    X, y = lagged_cohort(200)
    assert y["a"].isna().any()
    with pytest.warns(UserWarning, match="end_of_followup is not given"):
        VisitIntensityModel("arm").fit(X, y["a"])
