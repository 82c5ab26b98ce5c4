import numpy as np
import pytest
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from visit_cohorts import BOUNDS, Dense, average, lagged_cohort, literal_covariance, root, stack, tied_cohort

from visitwise import SemiparametricRegressor
from visitwise.datasets import make_informative_counts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, Y = tied_cohort()
D = Dense(X, Y)
EQUATIONS = {"centered": {}, "tilde": {"equation": "tilde"}, "identity": {"link": "identity"}}


def literal_equation(kind, coef, terms, at_risk, visits, filled):
    linear = terms @ coef
    if kind == "centered":
        at_risk = at_risk * np.exp(linear)
        residual = D.y - np.exp(linear) * average(filled / np.exp(linear), at_risk)
    elif kind == "tilde":
        residual = D.y / np.exp(linear) - average(filled / np.exp(linear), at_risk)
    else:
        residual = D.y - linear - average(filled - linear, at_risk)
    return np.einsum("it,itp->p", visits * residual, terms - average(terms, at_risk))


@pytest.mark.parametrize("kind", EQUATIONS)
@pytest.mark.parametrize(
    ("formula", "visit_formula"), [("arm + x", None), ("arm + x + arm:time", "z + lag(y)")]
)
def test_estimates_and_errors_equal_the_literal_equation(kind, formula, visit_formula):
    terms = stack(D.arm, D.x, D.arm * D.time)[:, :, : formula.count("+") + 1]

    def estimate(subjects):
        weights, rate = D.weights(visit_formula and stack(D.z, D.last_y), stack(D.arm, D.x), subjects)
        a = subjects[:, None]
        weights = a * weights / (1 + D.time)

        def equation(coef):
            later = literal_equation(kind, coef, terms, a * D.at_risk * rate, weights * D.event, D.nearest)
            return later + literal_equation(kind, coef, terms, a * D.baseline, weights * D.baseline, D.y)

        return root(equation, np.zeros(terms.shape[2]))

    model = SemiparametricRegressor(
        formula, visit_formula=visit_formula, time_weight=lambda t: 1 / (1 + t), **BOUNDS, **EQUATIONS[kind]
    ).fit(X, Y)
    assert_allclose(model.coef_, estimate(D.ones), atol=1e-8)
    assert_allclose(model.covariance_, literal_covariance(estimate, len(D.ones)), rtol=1e-5)


@pytest.mark.parametrize("kind", EQUATIONS)
def test_errors_agree_with_the_jackknife(kind):
    X, y = make_informative_counts(120, followup=6, updates_per_unit=1, random_state=0)
    model = SemiparametricRegressor(
        "x", visit_formula="x + z", trend_df=1, end_of_followup="end", **EQUATIONS[kind]
    )
    assert_allclose(model.fit(X, y).summary()["se"], jackknife_se(model, X, y), rtol=0.1)


@pytest.mark.parametrize("equation", ["centered", "tilde"])
def test_the_effect_and_the_trend_are_recovered_under_the_log_link(equation):
    X, y = make_informative_counts(5000, trend=lambda t: 0.5 * np.sin(t), updates_per_unit=1, random_state=0)
    model = SemiparametricRegressor("x", visit_formula="x + z", equation=equation, end_of_followup="end")
    row = model.fit(X, y).summary().loc["x"]
    assert abs(row["coef"] - 0.5) < 3 * row["se"] < 0.06
    times = np.arange(1, 7)
    assert_allclose(model.trend(times), 0.5 * np.sin(times) + 0.125, atol=0.08)
    assert_allclose(
        model.predict(X[:50]), np.exp(model.trend(X["time"][:50]).to_numpy() + row["coef"] * X["x"][:50])
    )
    assert model.set_params(visit_formula=None).fit(X, y).summary().loc["x", "ci_low"] > 0.6


def test_the_identity_link_recovers_an_effect_under_a_trend_that_no_spline_follows():
    X, y = lagged_cohort(10_000, baseline=True)
    model = SemiparametricRegressor("arm", visit_formula="arm + lag(a)", link="identity", end_of_followup=6)
    row = model.fit(X, y["a"] + np.sign(np.sin(9 * X["time"]))).summary().loc["arm"]
    assert abs(row["coef"] - 0.5) < 3 * row["se"] < 0.1


def test_an_equation_without_a_root_gives_a_warning():
    X, y = make_informative_counts(20, followup=2, auxiliary_effect=-1, updates_per_unit=2, random_state=1)
    model = SemiparametricRegressor("x", visit_formula="x + z", equation="tilde", end_of_followup="end")
    with pytest.warns(ConvergenceWarning, match="'x'.*no root"):
        model.fit(X, y)


def test_a_covariate_measured_at_visits_gets_a_warning():
    X, y = lagged_cohort(60, baseline=True)
    with pytest.warns(UserWarning, match=r"formula uses 'b'.*lag\(b\)"):
        SemiparametricRegressor("b", link="identity", end_of_followup=6).fit(X, y["a"])


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, Y - 1, "must not be negative.*link='identity'"),
        ({}, Y * 0, "zero at every visit"),
        ({"link": "identity", "equation": "tilde"}, Y, "With link='identity', equation must be"),
        ({"trend_df": 0}, Y, "trend_df"),
        ({"formula": "arm + I(1 - arm)"}, Y, "constant or collinear.*'arm'"),
    ],
)
def test_bad_input_is_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        SemiparametricRegressor("arm", **BOUNDS).set_params(**options).fit(X, y)


@pytest.mark.parametrize("equation", ["centered", "tilde"])
@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_whose_outcomes_are_all_zero_is_named(equation, arm):
    X, y = lagged_cohort(200)
    model = SemiparametricRegressor("arm", visit_formula="lag(y)", equation=equation, end_of_followup=6)
    with pytest.warns(ConvergenceWarning, match="'arm'.*separate"):
        model.fit(X, np.exp(y["a"]) * (X["arm"] == arm))
