"""The estimates, errors and predictions of GapTimeRegressor are right."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from visitwise import GapTimeRegressor
from visitwise._tables.outcomes import event_array
from visitwise.datasets import load_cgd, make_gap_times

SHRINKAGE = {"time_scale": "identity", "mean": "shrinkage", "variance": "shrinkage"}
# R's condGEE 0.2.0 on log gaps: estimates, then standard errors.
CONDGEE_ASTHMA = {
    "normal": [
        [
            4.4230649,
            0.4312002,
            -0.8179822,
            0.3041681,
            0.7386181,
            -0.2923951,
            -0.3692704,
            -0.4346511,
            2.6500933,
        ],
        [0.1358736, 0.1750212, 0.259266, 0.1452786, 0.2063326, 0.1421668, 0.1630902, 0.2197284, 0.1493917],
    ],
    "t3": [
        [
            4.4167109,
            0.4442456,
            -0.7225565,
            0.322273,
            0.7167975,
            -0.3159549,
            -0.4485171,
            -0.4635121,
            3.3774283,
        ],
        [0.1346023, 0.1722508, 0.2534158, 0.1416979, 0.198596, 0.140714, 0.1586361, 0.2131635, 0.1941967],
    ],
    "exponential": [
        [4.3901239, 0.4988314, -0.6388834, 0.3616856, 0.8494208, -0.318563, -0.293913, -0.5221263, 4.4019958],
        [0.1411925, 0.1915455, 0.2772215, 0.1647403, 0.2242959, 0.1642341, 0.1781002, 0.2464484, 0.3154745],
    ],
}


@pytest.fixture(scope="module")
def cgd():
    return load_cgd(return_X_y=True)


def test_cgd_matches_condgee(cgd):
    table = GapTimeRegressor("treated + later").fit(*cgd).summary()
    assert list(table.index) == ["Intercept", "treated", "later", "sigma2"]
    assert_allclose(table["coef"], [5.8181295601, 1.1935281761, -1.0897870006, 2.6515607583], atol=1e-7)
    assert_allclose(table["se"], [0.21564862307, 0.3186306136, 0.29856431308, 0.4360838406], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "distribution"), [*((name, name) for name in CONDGEE_ASTHMA), ("t3", stats.t(3))]
)
def test_asthma_matches_condgee(external_data, name, distribution):
    gaps = pd.read_csv(external_data / "asthma.csv")
    formula = "drug + later + long_episode + long_gap + age_mid + age_old + drug:long_episode"
    model = GapTimeRegressor(formula, censored_distribution=distribution, time_col="start")
    table = model.fit(gaps, gaps[["event", "gap"]]).summary()
    assert_allclose(table[["coef", "se"]].T, CONDGEE_ASTHMA[name], atol=1e-6)


def test_score_and_quantiles_match_the_lognormal_fit_of_survreg(cgd):
    X, y = cgd
    model = GapTimeRegressor("treated + later").fit(X, y)
    assert model.score(X, y) * len(X) == pytest.approx(-531.15742791, abs=1e-6)  # R's survival 3.5-3
    assert_allclose(
        model.predict_waiting_time(X, quantile=0.25)[[0, 4]], [369.94142458, 37.713929327], rtol=1e-6
    )


def curved_mean(linear, params, X):
    return linear * np.exp(params["decay"] * X["gap_number"].to_numpy())


def power_variance(mean, params, X):
    return mean**1.5


def inverse_mean(mean, params, X):
    return 30 / mean


def literal_terms(eta, X, y, options):
    """Give each subject's (2.14) and (2.15), gap by gap, with appendix C's matrix inverted outright."""
    theta, sigma, terms = eta[:-1], np.sqrt(eta[-1]), []
    outcome = y["time"] if options.get("time_scale") == "identity" else np.log(y["time"])
    for rows in X.groupby("id").indices.values():
        bmi, gaps, j = X["bmi"].to_numpy()[rows], outcome[rows], np.arange(1, len(rows) + 1)

        def mean(theta, bmi=bmi, gaps=gaps, j=j):
            linear = theta[0] + theta[1] * bmi
            if options.get("mean") == "shrinkage":
                past = np.array([(gaps - linear)[: k - 1].sum() for k in j])
                return linear + theta[2] / (theta[2] * (j - 1) + 1 - theta[2]) * past
            return linear * np.exp(theta[2] * j) if "mean" in options else linear

        mu, rho = mean(theta), theta[-1]
        slope = np.array([mean(theta + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(theta))])
        V = {
            "constant": np.ones(len(rows)),
            "proportional": np.abs(mu),
            "shrinkage": np.sqrt(np.abs(1 + rho / (rho * (j - 1) + 1 - rho))),
            power_variance: mu**0.75,
        }[options.get("variance", "constant")]
        first = (gaps - mu) / (sigma * V)
        second, w = first**2, first[-1]
        if not y["event"][rows[-1]]:
            hazard = stats.norm.pdf(w) / stats.norm.sf(w)
            first[-1], second[-1] = hazard, 1 + w * hazard
        R = np.eye(len(rows)) + options.get("working_correlation", 0) * np.triu(np.ones((len(rows),) * 2), 1)
        b = 30 / mu if "variance_weight" in options else 1
        terms.append(
            [*(slope @ np.linalg.inv(np.diag(V) @ R @ np.diag(V)) @ (V * first)), np.sum(b * (second - 1))]
        )
    return np.array(terms)


MODELS = {
    "log": {},
    "proportional": {"time_scale": "identity", "variance": "proportional"},
    "shrinkage": SHRINKAGE,
    "log shrinkage, proportional, triangular": {
        "mean": "shrinkage",
        "variance": "proportional",
        "working_correlation": 0.3,
    },
    "functions": {
        "time_scale": "identity",
        "mean": curved_mean,
        "parameters": ["decay"],
        "variance": power_variance,
        "variance_weight": inverse_mean,
        "working_correlation": 0.2,
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_solves_the_literal_equations_and_has_their_sandwich(name):
    X, y = make_gap_times(15, followup=150, followup_sd=40, rho=0.3, random_state=0)
    model = GapTimeRegressor("bmi", **MODELS[name]).fit(X, y)
    terms, errors = literal_terms(model.coef_, X, y, MODELS[name]), np.sqrt(np.diag(model.covariance_))
    assert_allclose(terms.sum(axis=0) / np.linalg.norm(terms, axis=0), 0, atol=1e-6)
    changes = [
        (
            literal_terms(model.coef_ + h, X, y, MODELS[name])
            - literal_terms(model.coef_ - h, X, y, MODELS[name])
        )
        for h in np.diag(1e-4 * errors)
    ]
    values = terms @ np.linalg.inv(np.sum(changes, axis=1) / 2e-4)
    assert_allclose(model.covariance_ / np.outer(errors, errors), values.T @ values, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"censored_distribution": "t3"}, SHRINKAGE, MODELS["log shrinkage, proportional, triangular"]],
)
def test_errors_agree_with_the_jackknife(options):
    X, y = make_gap_times(300, followup=125, followup_sd=50, rho=0.2, random_state=0)
    model = GapTimeRegressor("bmi", **options).fit(X, y)
    assert_allclose(model.summary()["se"], jackknife_se(model, X, y), rtol=0.1)


@pytest.mark.parametrize(
    ("variance", "noise", "correlation"),
    [("shrinkage", "normal", 0.0), ("proportional", "exponential", 0.0), ("shrinkage", "exponential", 0.5)],
)
def test_a_large_sample_gives_the_truth(variance, noise, correlation):
    X, y = make_gap_times(
        20_000, followup=70, followup_sd=25, rho=0.3, variance=variance, distribution=noise, random_state=0
    )
    options = {"variance": variance, "censored_distribution": noise, "working_correlation": correlation}
    table = GapTimeRegressor("bmi", **SHRINKAGE | options).fit(X, y).summary()
    truth = [28.6, -0.4, 0.3, 11 if variance == "shrinkage" else 1 / 72.2]
    assert (np.abs(table["coef"] - truth) < 3.5 * table["se"]).all()
    assert table.loc["rho", "se"] < 0.01


def test_shrinkage_written_as_functions_equals_the_built_in_one():
    def pull(params, X):
        return params["rho"] / (1 + (X["gap_number"].to_numpy() - 2) * params["rho"])

    def mean(linear, params, X):
        earlier = (X["previous_gap"] - np.roll(linear, 1)).where(X["gap_number"] > 1, 0)
        return linear + pull(params, X) * earlier.groupby(X["id"]).cumsum()

    X, y = make_gap_times(40, rho=0.3, random_state=0)
    order = np.random.default_rng(0).permutation(len(X))
    own = GapTimeRegressor(
        "bmi", time_scale="identity", mean=mean, parameters="rho", variance=lambda _, p, X: 1 + pull(p, X)
    )
    built_in = GapTimeRegressor("bmi", **SHRINKAGE).fit(X, y)
    assert_allclose(own.fit(X.iloc[order], y[order]).summary(), built_in.summary(), rtol=1e-4, atol=1e-9)
    assert_allclose(own.predict(X), built_in.predict(X), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-4, 1, 86_400])
@pytest.mark.parametrize("formula", ["treated", "0"])
def test_an_exponential_mean_needs_no_start_values_in_any_unit(cgd, unit, formula):
    def mean(linear, params, X):
        return np.exp(linear if formula == "treated" else params["a"] + params["b"] * X["treated"])

    X, y = cgd
    options = {"time_scale": "identity", "variance": "proportional", "censored_distribution": "exponential"}
    linear = GapTimeRegressor("treated", **options).fit(X, y)
    curved = GapTimeRegressor(
        formula, mean=mean, parameters=["a", "b"] if formula == "0" else None, **options
    )
    curved.fit(X.assign(time=X["time"] * unit), event_array(y["event"], y["time"] * unit))
    assert_allclose(curved.predict(X) / unit, linear.predict(X), rtol=1e-6)


def test_rho_never_settles_on_a_false_root():
    # Newton's method from the start ran to rho = 1 in the first, and to its lower bound in the second.
    for seed, settings, variance in [
        (18, {}, "shrinkage"),
        (61, {"followup": 125, "followup_sd": 50}, "proportional"),
    ]:
        X, y = make_gap_times(50, variance=variance, random_state=seed, **settings)
        model = GapTimeRegressor("bmi", **SHRINKAGE | {"variance": variance}).fit(X, y)
        assert abs(model.summary().loc["rho", "coef"] - 0.03) < 0.09


def test_one_very_long_history_takes_no_more_iterations():
    X, y = make_gap_times(500, rho=0.3, random_state=0)
    long, long_y = make_gap_times(1, followup=143_000, rho=0.3, random_state=0)
    usual = GapTimeRegressor("bmi", **SHRINKAGE).fit(X, y)
    both = GapTimeRegressor("bmi", **SHRINKAGE).fit(pd.concat([X, long.assign(id=-1)]), np.r_[y, long_y])
    assert len(long) > 4500 and both.n_iter_ <= usual.n_iter_ + 2
    assert both.coef_[2] == pytest.approx(usual.coef_[2], abs=0.02)


def test_rho_without_a_root_gives_a_warning():
    X, y = make_gap_times(50, followup=125, followup_sd=50, random_state=236)
    with pytest.warns(ConvergenceWarning, match="'rho'.*mean='linear'"):
        GapTimeRegressor("bmi", **SHRINKAGE).fit(X, y)


@given(st.integers(0, 100), st.sampled_from([1e-3, 365.25, 86_400]), st.sampled_from(list(MODELS)[:3]))
def test_row_order_ids_and_units_change_nothing(seed, unit, name):
    X, y = make_gap_times(40, rho=0.3, random_state=seed)
    order = np.random.default_rng(seed).permutation(len(X))
    other = X.assign(
        id=[f"p{7 * i % 41}" for i in X["id"]],
        time=(X["time"] + 2000) * unit,
        previous_gap=X["previous_gap"] * unit,
        bmi=X["bmi"] * 1e11 + 3e11,
    ).iloc[order]
    first = GapTimeRegressor("bmi", **MODELS[name]).fit(X, y)
    second = GapTimeRegressor("bmi", **MODELS[name]).fit(
        other, event_array(y["event"], y["time"] * unit)[order]
    )
    assert_allclose(
        second.predict_waiting_time(other) / unit, first.predict_waiting_time(X)[order], rtol=1e-7
    )
    assert_allclose(second.summary()["z"].iloc[1:], first.summary()["z"].iloc[1:], rtol=1e-5)


@given(st.floats(1, 200))
def test_later_rows_change_no_prediction(time):
    X, y = make_gap_times(30, rho=0.4, random_state=0)
    model = GapTimeRegressor("bmi + lag(bmi)", **SHRINKAGE).fit(X, y)
    past = X["time"] <= time
    assert_allclose(model.predict(X[past]), model.predict(X)[past], rtol=1e-12)


def test_the_shrinkage_mean_is_the_best_prediction_under_a_random_intercept():
    X, y = make_gap_times(60, rho=0.4, random_state=0)
    model = GapTimeRegressor("1", **SHRINKAGE).fit(X, y)
    mean, rho, _ = model.coef_
    weights = np.linalg.solve((1 - rho) * np.eye(4) + rho, np.full(4, rho))
    assert model.predict(X)[4] == pytest.approx(mean + weights @ (y["time"][:4] - mean))


@pytest.mark.parametrize("noise", ["normal", "exponential"])
def test_the_time_still_to_wait_is_calibrated(noise):
    X, y = make_gap_times(4000, rho=0.3, distribution=noise, random_state=1)
    model = GapTimeRegressor("bmi", censored_distribution=noise, **SHRINKAGE).fit(X, y)
    waiting = (X["time"] < 140).to_numpy() & (y["time"] > 28)  # early enough never to be censored
    left = y["time"][waiting] - 28
    curves = model.predict_survival_function(X, times=[1, 3, 8], waited=28, return_array=True)[waiting]
    assert_allclose(curves.mean(axis=0), [(left > t).mean() for t in (1, 3, 8)], atol=0.015)
    upper = model.predict_waiting_time(X, quantile=0.9, waited=28)[waiting]
    assert (left <= upper).mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("distribution", ["normal", "t3", "exponential", stats.gumbel_l])
def test_quantiles_invert_the_survival_function_after_any_wait(cgd, distribution):
    X, y = cgd
    model = GapTimeRegressor("treated", censored_distribution=distribution).fit(X, y)
    rows = X.iloc[[0, 3, 4]].assign(so_far=[0, 200, 20_000])
    waits = model.predict_waiting_time(rows, quantile=0.3, waited="so_far")
    curves = model.predict_survival_function(rows, times=waits, waited=rows["so_far"], return_array=True)
    assert_allclose(np.diag(curves), 0.7, rtol=1e-7)
    steps = model.predict_survival_function(rows, times=waits, waited="so_far")
    assert_allclose([[step(0), step(wait)] for step, wait in zip(steps, waits, strict=True)], [[1, 0.7]] * 3)


def test_residuals_of_gaps_that_cannot_be_censored_are_standard():
    X, y = make_gap_times(3000, rho=0.5, variance="proportional", random_state=0)
    model = GapTimeRegressor("bmi", **SHRINKAGE | {"variance": "proportional"}).fit(X, y)
    assert stats.kstest(model.residuals(X, y)[X["time"] < 140], "norm").pvalue > 0.01


@pytest.mark.parametrize("noise", ["normal", "exponential"])
def test_the_score_is_finite_and_prefers_the_true_distribution(noise):
    train, test = (make_gap_times(500, distribution=noise, random_state=seed) for seed in (0, 1))
    test = test[0].assign(id=test[0]["id"] + 500), test[1]
    scores = {
        name: GapTimeRegressor("bmi", censored_distribution=name, **SHRINKAGE).fit(*train).score(*test)
        for name in ("normal", "t3", "exponential")
    }
    assert np.isfinite(list(scores.values())).all()
    assert max(scores, key=scores.get) == noise


@pytest.mark.parametrize(
    "options",
    [{}, SHRINKAGE, {"working_correlation": 0.3}, {"time_scale": "identity", "variance": "proportional"}],
)
def test_summing_over_blocks_of_subjects_changes_nothing(options, monkeypatch):
    X, y = make_gap_times(80, rho=0.2, random_state=0)
    whole = GapTimeRegressor("bmi", **options).fit(X, y)
    monkeypatch.setattr("visitwise._numerics.gaps.equations._BLOCK_ROWS", 25)
    in_blocks = GapTimeRegressor("bmi", **options).fit(X, y)
    assert_allclose(in_blocks.coef_, whole.coef_, rtol=1e-9)
    assert_allclose(in_blocks.covariance_, whole.covariance_, rtol=1e-7)


def test_a_users_function_sees_all_rows_at_once(monkeypatch):
    X, y = make_gap_times(80, random_state=0)
    monkeypatch.setattr("visitwise._numerics.gaps.equations._BLOCK_ROWS", 25)
    sizes = set()

    def weight(mean, parameters, rows):
        sizes.add(len(mean))
        return np.ones(len(mean))

    GapTimeRegressor("bmi", variance_weight=weight).fit(X, y)
    assert sizes == {len(X)}
