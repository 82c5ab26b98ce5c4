"""The joint fit, against JM, against sums over all the random effects, and on data with a known truth."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import visitwise as vw
from visitwise._numerics.joint import maximum
from visitwise._numerics.joint.quadrature import hermite_nodes
from visitwise.model_selection import SubjectKFold
from visitwise.plots import LandmarkCalibrationDisplay, PatientDisplay
from visitwise.survival.linear import _joint_fit

KNOTS = [1.5, 3.2]
BOTH = ["a", "b"]


def simulate(n, seed, *, n_causes=1, late=False, noise=0.5):
    """Two markers on lines. Cause 1 has the log hazard log 0.08 + a + 0.4 x, and cause 2 log 0.05 − 0.6 b."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=(n, 2)), [0.3, -0.1] + 0.25 * rng.normal(size=(n, 2))
    x = rng.integers(2, size=n)
    start = np.c_[0.08 * np.exp(level[:, 0] + 0.4 * x), 0.05 * np.exp(-0.6 * level[:, 1])]
    growth = slope * [1, -0.6]
    inside = 1 + growth * rng.exponential(size=(n, 2)) / start
    times = np.where(inside > 0, np.log(np.abs(inside)) / growth, np.inf)[:, :n_causes]
    end = np.minimum(times.min(axis=1), rng.uniform(4, 7, n))
    code = (1 + times.argmin(axis=1)) * (end == times.min(axis=1))
    entry = rng.uniform(0, 3, n) * (rng.random(n) < 0.7) * late
    visits = entry[:, None] + np.arange(7) * rng.uniform(0.8, 1.2, (n, 1))
    subject, k = np.nonzero(visits < end[:, None])
    time = visits[subject, k]
    values = level[subject] + slope[subject] * time[:, None] + noise * rng.normal(size=(len(k), 2))
    values[(rng.random(values.shape) < 0.15) & (k > 0)[:, None]] = np.nan
    X = pd.DataFrame(values, columns=BOTH).assign(id=subject, time=time, x=x[subject], entry=entry[subject])
    return X, pd.DataFrame({"event": code[subject], "end": end[subject]})


def joint(markers=BOTH, **settings):
    defaults = {
        "process": vw.LinearMixed("time"),
        "method": "joint",
        "horizon": 2,
        "baseline_knots": KNOTS,
        "cause": 1,
    }
    return vw.LandmarkSurvivalPredictor(markers, **defaults | settings)


class BruteForce:
    """The model as its public tables give it, summed over a grid in all four random effects, and a fine one in time."""

    def __init__(self, model, terms):
        self.terms, self.causes = terms, np.unique(model.baseline_hazard()["cause"])
        self.coef = np.array([model.summary(cause=cause)["coef"] for cause in self.causes])
        curves = model.baseline_hazard().pivot(index="time", columns="cause", values="cumulative_hazard")
        self.rates = np.diff(curves, axis=0) / np.diff(curves.index)[:, None]
        found = model.trajectory_.summary()["coef"]
        effects = ["a", "b", "a slope", "b slope"]
        self.mean = found[["a: Intercept", "b: Intercept", "a: time", "b: time"]].to_numpy()
        self.noise = found[["noise_var(a)", "noise_var(b)"]].to_numpy()
        self.prior = np.diag([found[f"random_var({name})"] for name in effects])
        for i, j in zip(*np.triu_indices(4, 1), strict=True):
            self.prior[i, j] = self.prior[j, i] = found[f"random_cov({effects[i]}, {effects[j]})"]

    def given_measurements(self, rows):
        """Give the log density of the measurements, and the random effects' nodes and weights given them."""
        values = rows[BOTH].to_numpy().T.ravel()
        design = np.c_[np.repeat(np.eye(2), len(rows), 0), np.kron(np.eye(2), rows[["time"]])][
            ~np.isnan(values)
        ]
        noise, values = np.repeat(self.noise, len(rows))[~np.isnan(values)], values[~np.isnan(values)]
        total = design @ self.prior @ design.T + np.diag(noise)
        gain = self.prior @ design.T @ np.linalg.inv(total)
        root = np.linalg.cholesky(self.prior - gain @ design @ self.prior)
        places, weights = np.polynomial.hermite_e.hermegauss(9)
        grid = np.indices((9,) * 4).reshape(4, -1).T
        nodes = self.mean + gain @ (values - design @ self.mean) + places[grid] @ root.T
        density = stats.multivariate_normal(design @ self.mean, total).logpdf(values) if len(values) else 0.0
        return density, nodes, (weights / weights.sum())[grid].prod(axis=1)

    def hazards(self, rows, nodes, time):
        """Give the hazards, (n_nodes, n_times, n_causes)."""
        x = rows["x"].to_numpy()[np.maximum(np.searchsorted(rows["time"], time) - 1, 0)]
        terms = np.stack(np.broadcast_arrays(*self.terms(*nodes.T[:, :, None], time, x)), axis=-1)
        return self.rates[np.searchsorted(KNOTS, time)] * np.exp(terms @ self.coef.T)

    def survival(self, rows, nodes, until):
        edges = np.unique(np.minimum(np.r_[0, KNOTS, rows["time"], until], until))
        places, weights = np.polynomial.legendre.leggauss(5)
        half = np.diff(edges)[:, None] / 2
        hazards = self.hazards(rows, nodes, (edges[:-1, None] + half * (1 + places)).ravel())
        return np.exp(-hazards.sum(axis=2) @ (half * weights).ravel())

    def log_likelihood(self, rows, code, end):
        density, nodes, weights = self.given_measurements(rows)
        if code:
            weights = weights * self.hazards(rows, nodes, np.array([end]))[:, 0, code - 1]
        total = density + np.log(weights @ self.survival(rows, nodes, end))
        if rows["entry"].iloc[0] > 0:
            _, nodes, weights = self.given_measurements(rows[:0])
            total -= np.log(weights @ self.survival(rows, nodes, rows["entry"].iloc[0]))
        return total

    def risk(self, rows, landmark, horizon):
        rows = rows[rows["time"] <= landmark]
        _, nodes, weights = self.given_measurements(rows)
        weights = weights * self.survival(rows, nodes, landmark)
        step = 0.02
        hazards = self.hazards(rows, nodes, landmark + np.arange(step / 2, horizon, step))
        lost = -np.diff(np.exp(-step * np.cumsum(hazards.sum(axis=2), axis=1)), prepend=1)
        return weights @ (lost * hazards[:, :, 0] / hazards.sum(axis=2)).sum(axis=1) / weights.sum()


def plain(a, b, a_slope, b_slope, time, x):
    return a + a_slope * time, b + b_slope * time, x


def of_paths(a, b, a_slope, b_slope, time, x):
    return a + a_slope * time, a_slope, b + b_slope * time / 2


@pytest.fixture(scope="module")
def cohort():
    return simulate(200, 0)


@pytest.fixture(scope="module")
def fitted(cohort):
    return joint(covariates="x").fit(*cohort)


def test_agrees_with_jm_on_pbc(external_data):
    table = pd.read_csv(external_data / "states" / "pbc.csv")
    theirs = json.loads((external_data / "states" / "reference.json").read_text())["pbc_joint"]["values"]
    model = joint("marker", baseline_knots=[2, 4, 7])
    model.fit(table[["id", "time", "marker"]], table[["event", "event_time"]])
    assert model.log_likelihood_ == pytest.approx(theirs["log_likelihood"], abs=0.01)
    assert model.coef_[0] == pytest.approx(theirs["association"], abs=0.003)
    level, both, slope = (theirs["random_covariance"][name] for name in ("level", "level_slope", "slope"))
    expected = [theirs["intercept"], theirs["slope"], level, slope, both, theirs["noise_sd"] ** 2]
    assert_allclose(np.delete(model.trajectory_.coef_, 5), expected, rtol=0.002)
    baseline = model.baseline_hazard()
    assert_allclose(
        np.diff(baseline["cumulative_hazard"]) / np.diff(baseline["time"]), theirs["baseline"], rtol=0.01
    )


@pytest.mark.parametrize(
    ("n_causes", "late", "formula", "terms"),
    [
        (1, False, None, plain),
        (2, False, None, plain),
        (1, True, None, plain),
        (2, False, "a + slope(a) + average(b)", of_paths),
    ],
)
def test_likelihood_and_risks_equal_sums_over_all_random_effects(n_causes, late, formula, terms):
    X, y = simulate(80, 1, n_causes=n_causes, late=late)
    X["x"] = X["x"] + (X["time"] > 2) * (X["id"] % 2)
    # Left free, the rarer cause's effect of a slope grows so large that the brute force's grid is too coarse.
    model = joint(covariates="x", hazard_formula=formula, entry="entry" if late else None, alpha=2).fit(X, y)
    slow = BruteForce(model, terms)
    total = sum(
        slow.log_likelihood(rows, y["event"][rows.index[0]], y["end"][rows.index[0]])
        for _, rows in X.groupby("id")
    )
    assert model.log_likelihood_ == pytest.approx(total, abs=0.01)
    risks = model.predict_risk(X, landmark=2.5, y=y)[:4]
    assert_allclose(risks, [slow.risk(X[X["id"] == i], 2.5, 2) for i in risks.index], rtol=0.002)


def test_scores_are_the_likelihoods_derivatives(monkeypatch):
    X, y = simulate(60, 2, n_causes=2, late=True)
    seen = []
    maximise = _joint_fit.maximise_jointly
    monkeypatch.setattr(_joint_fit, "maximise_jointly", lambda *given: seen.append(given) or maximise(*given))
    process = vw.LinearMixed("x + time + I(time**2)")
    joint(process=process, hazard_formula="a + a:x + slope(b) + average(b)", entry="entry", alpha=1).fit(X, y)
    model, (batch,), _ = seen[0]
    nodes = hermite_nodes(9, 2)
    changes = [
        np.subtract(
            *(replace(model, params=model.params + s).log_likelihood(batch.spells, nodes)[0] for s in (h, -h))
        )
        for h in 1e-6 * np.eye(len(model.params))
    ]
    assert_allclose(
        model.log_likelihood(batch.spells, nodes)[1], np.transpose(changes) / 2e-6, rtol=2e-3, atol=2e-3
    )


def test_a_curved_mean_with_covariates_enters_the_hazard_as_in_the_forecasts(cohort, monkeypatch):
    X, y = cohort
    seen = []
    start = _joint_fit.two_stage_start
    monkeypatch.setattr(_joint_fit, "two_stage_start", lambda *given: seen.append(given) or start(*given))
    settings = {
        "process": vw.LinearMixed("x * time + I(time**2)"),
        "hazard_formula": "a:x + slope(a) + average(b)",
    }
    terms = joint(**settings).fit(X, y)._fit_record.hazard.terms
    first = joint(**settings, method="expected-hazard").fit(X, y).trajectory_
    model, (batch,), _ = seen[0]
    points, process = batch.spells.points, first._process
    table = first._read_visits(X, process.columns + terms.columns)
    provider = terms.provider(process.forecaster(table), table.last_rows, np.zeros(table.n_subjects))
    expected = provider.terms(points.spell, points.time * process.time_scale + process.time_origin).mean
    assert_allclose(model.forecast_terms(batch.spells), expected, atol=1e-6)


@pytest.mark.parametrize("n_causes", [1, 2])
def test_more_nodes_move_no_estimate_by_a_tenth_of_its_error(n_causes, monkeypatch):
    X, y = simulate(300, 3, n_causes=n_causes, noise=1.0, late=True)

    def estimates():
        model = joint(covariates="x", entry="entry").fit(X, y)
        return pd.concat(
            [model.trajectory_.summary(), *(model.summary(cause=k + 1) for k in range(n_causes))]
        )

    usual = estimates()
    monkeypatch.setattr(maximum, "_NODES", {1: (25, 26), 2: (8, 9)})
    moved = (estimates()["coef"] - usual["coef"]).abs() / usual["se"]
    assert 0 < moved.max() < 0.1


@pytest.mark.parametrize("late", [False, True])
def test_finds_the_truth_where_two_stages_do_not(late):
    X, y = simulate(6000, 4, noise=1.2, late=late)
    truth = pd.Series({"a": 1, "x": 0.4, "a: time": 0.3})

    def errors(method):
        model = joint("a", covariates="x", method=method, entry="entry").fit(X, y)
        table = pd.concat([model.summary(), model.trajectory_.summary()]).loc[truth.index]
        return ((table["coef"] - truth) / table["se"]).abs()

    assert errors("joint").max() < 3
    assert errors("expected-hazard")["a: time"] > 5


def test_standard_errors_are_those_of_a_change_in_each_subjects_weight():
    X, y = simulate(40, 5, late=True)
    model = joint("a", entry="entry", baseline_knots=[2.5]).fit(X, y)
    new = X[X["id"] == X["id"].iloc[0]]

    def results(fit):
        risk = fit.predict_risk(new, landmark=3).iloc[0]
        return np.r_[fit.coef_, fit.trajectory_.coef_[:2], np.log(-np.log1p(-risk))]

    moved = [results(clone(model).fit(X, y, 1 + 0.01 * (X["id"] == i))) for i in X["id"].unique()]
    expected = np.linalg.norm(moved - results(model), axis=0) / 0.01
    interval = model.predict_interval(new, landmark=3, times=[2]).iloc[0]
    of_risk = np.log(np.log1p(-interval["risk_high"]) / np.log1p(-interval["risk"])) / 1.959964
    assert_allclose(
        np.r_[model.summary()["se"], model.trajectory_.summary()["se"][:2], of_risk], expected, rtol=0.03
    )


@settings(max_examples=4)
@given(seed=st.integers(0, 100), unit=st.floats(0.01, 400), scale=st.floats(0.01, 100))
def test_order_ids_and_units_change_nothing(cohort, fitted, seed, unit, scale):
    X, y = cohort
    other = X.assign(id=-X["id"], time=X["time"] * unit, a=X["a"] * scale + 7).sample(
        frac=1, random_state=seed
    )
    model = joint(covariates="x", horizon=2 * unit, baseline_knots=np.multiply(KNOTS, unit))
    model.fit(other, (y * [1, unit]).loc[other.index])
    assert_allclose(
        model.summary()[["coef", "se"]].T * [scale, 1, 1], fitted.summary()[["coef", "se"]].T, rtol=1e-4
    )
    risks = fitted.predict_risk(X, landmark=2)
    assert_allclose(model.predict_risk(other, landmark=2 * unit)[-risks.index], risks, rtol=1e-4)
    jacobian = X["a"].count() * np.log(scale) + y.groupby(X["id"])["event"].first().sum() * np.log(unit)
    assert model.log_likelihood_ == pytest.approx(fitted.log_likelihood_ - jacobian)


def test_weights_count_as_copies_and_copies_in_a_cluster_add_no_precision(cohort):
    X, y = cohort
    twice = X["id"] % 3 == 0
    copies = pd.concat(
        [X.assign(family=X["id"]), X[twice].assign(family=X["id"], id=-1 - X["id"])], ignore_index=True
    )
    model = joint(baseline_knots=None, cluster_col="family").fit(
        copies, pd.concat([y, y[twice]], ignore_index=True)
    )
    weighted = joint(baseline_knots=None).fit(X, y, sample_weight=1 + twice)
    assert_allclose(weighted.summary()[["coef", "se"]], model.summary()[["coef", "se"]], rtol=2e-3)
    assert weighted.log_likelihood_ == pytest.approx(model.log_likelihood_)


def test_a_prediction_uses_no_later_row_and_no_other_time(cohort, fitted):
    X, _ = cohort
    risks = fitted.predict_risk(X, landmark=2)
    assert_allclose(fitted.predict_risk(X[X["time"] <= 2], landmark=2), risks, rtol=1e-12)
    curves = fitted.predict_interval(X[X["id"] < 3], landmark=2, times=[0.3, 2, 4])["risk"].unstack()
    assert_allclose(curves[2], risks[:3], rtol=1e-9)
    assert (np.diff(curves) > 0).all()


def test_one_early_row_does_not_make_everyone_else_a_late_entrant(cohort, fitted):
    X, y = cohort
    early = pd.concat([X[:1].assign(time=-20, a=np.nan, b=np.nan), X], ignore_index=True)
    model = joint(covariates="x").fit(early, pd.concat([y[:1], y], ignore_index=True))
    assert np.abs((model.coef_ - fitted.coef_) / fitted.summary()["se"]).max() < 0.5
    assert np.abs(model.trajectory_.coef_ - fitted.trajectory_.coef_).max() < 0.02


def test_standard_errors_do_not_depend_on_where_the_climb_stops(cohort, fitted, monkeypatch):
    climb = maximum.maximise
    monkeypatch.setattr(
        maximum, "maximise", lambda *given, **options: climb(*given, **options | {"max_iter": 2})
    )
    assert_allclose(joint(covariates="x").fit(*cohort).summary()["se"], fitted.summary()["se"], rtol=0.005)


def test_too_few_nodes_are_named(cohort, monkeypatch):
    monkeypatch.setattr(maximum, "_NODES", {1: (2, 15)})
    monkeypatch.setattr(maximum, "_SMALL_MOVE", 0.001)
    with pytest.warns(ConvergenceWarning, match="too rough for 'a'"):
        joint().fit(*cohort)


def test_the_displays_draw_its_risks(cohort, fitted):
    X, y = cohort
    risks = fitted.predict_risk(X, y=y, landmark=2)
    patient = PatientDisplay.from_estimator(fitted, X, subject=risks.index[0], landmark=2)
    assert 1 - patient.curve["survival"].iloc[-1] == pytest.approx(risks.iloc[0])
    display = LandmarkCalibrationDisplay.from_estimator(fitted, X, y, landmark=2, horizon=2)
    assert display.calibration.predicted == pytest.approx(risks.mean())


def test_a_search_over_methods_and_a_refit_by_another(cohort):
    search = GridSearchCV(joint(), {"method": ["landmark", "joint"]}, cv=SubjectKFold(2), error_score="raise")
    assert np.ptp(search.fit(*cohort).cv_results_["mean_test_score"]) < 0.01
    assert not hasattr(joint().fit(*cohort).set_params(method="landmark").fit(*cohort), "log_likelihood_")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"process": vw.Brownian()}, "LinearMixed.*not Brownian.*'expected-hazard'"),
        ({"process": None, "markers": [], "covariates": "x"}, "at least one marker.*'expected-hazard'"),
        ({"strata": "x"}, "no strata.*'expected-hazard'"),
        ({"hazard_formula": "I(a**2)"}, "linear in the markers.*'landmark'"),
        ({"hazard_formula": "a + a:time"}, "a:time.*changes over time.*'expected-hazard'"),
        ({"covariates": "x + twice"}, "twice"),
        ({"baseline_knots": 4}, "list of times"),
        ({"baseline_knots": [1, np.nan]}, "baseline_knots"),
    ],
)
def test_what_it_cannot_fit_is_refused(cohort, settings, message):
    with pytest.raises(ValueError, match=message):
        joint(**settings).fit(cohort[0].assign(twice=2 * cohort[0]["x"]), cohort[1])


def test_three_causes_residual_tests_and_paths_name_the_method_that_has_them(cohort, fitted):
    X, y = cohort
    with pytest.raises(ValueError, match=r"y has 3.*'expected-hazard'"):
        joint().fit(X, y.assign(event=y["event"] * (1 + X["id"] % 3)))
    with pytest.raises(ValueError, match="'expected-hazard'"):
        fitted.check_fit(X, y)
    with pytest.raises(ValueError, match="'expected-hazard'"):
        fitted.predict_risk(X, landmark=1, along_visits=True)


def test_a_piece_without_events_is_named_and_shares_a_rate(cohort, fitted):
    with pytest.warns(UserWarning, match="no events.*after 50"):
        model = joint(covariates="x", baseline_knots=[*KNOTS, 50]).fit(*cohort)
    assert_allclose(model.coef_, fitted.coef_, rtol=1e-5)


def test_a_term_that_separates_is_named_and_a_penalty_settles_it(cohort):
    X, y = cohort
    X = X.assign(immune=1.0 * ((y["event"] == 0) & (X["id"] % 2 == 0)))
    with pytest.warns(ConvergenceWarning, match="joint model did not converge.*immune"):
        joint(covariates="immune").fit(X, y)
    assert -6 < joint(covariates="immune", alpha=1).fit(X, y).coef_[2] < 0
