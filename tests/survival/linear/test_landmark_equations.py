"""The three methods against their formulas, evaluated for every subject at every event time."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from visitwise import Brownian, CarryForward, LandmarkSurvivalPredictor, LinearMixed, OrnsteinUhlenbeck
from visitwise._numerics.markers.gaussian.fit import gradient, log_likelihood
from visitwise.datasets import load_pbc, make_marker_survival
from visitwise.survival.linear import _cox_fit
from visitwise.trajectories._specification import MarkerSettings, Specification

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
METHODS = ["landmark", "expected-hazard", "partial-likelihood"]
MARKERS, LANDMARKS, HORIZON = ["x1", "x2"], [0.0, 3.0, 6.5, 11.0], 5.0


@pytest.fixture(scope="module")
def data():
    """Has tied events, delayed entry, and a covariate that changes."""
    X, y = make_marker_survival(150, missing=0.3, noise=0.2, event_share=0.6, random_state=3)
    y["time"] = np.ceil(y["time"] * 8) / 8
    X["a2"] += np.random.default_rng(0).normal(0, 0.2, len(X))
    kept = ((X["id"] % 4 > 0) | (X["time"] > 2)).to_numpy()
    return X[kept].reset_index(drop=True), y[kept]


class Literal:
    """The risk sets as dense arrays: one entry for each subject at risk at each time of each stratum."""

    def __init__(self, model, X, y, trajectory=None):
        self.model, self.X, self.trajectory = model, X, trajectory or model.trajectory_
        self.outcome = pd.DataFrame(y).groupby(X["id"]).first()
        ends = self.outcome["time"][self.outcome["event"] > 0].to_numpy()
        if model.method == "landmark":
            self.times = np.unique([t - s for s in LANDMARKS for t in ends if 0 < t - s <= HORIZON])
            self.rows = pd.concat([self.terms(s + self.times, s).assign(origin=s) for s in LANDMARKS])
        else:
            self.times = np.unique(ends)
            self.rows = self.terms(self.times, None).assign(origin=0.0)
        end = self.outcome.loc[self.rows["id"]]
        self.rows["code"] = np.where(end["time"].to_numpy() == self.rows["time"], end["event"], 0)
        self.rows = self.rows[end["time"].to_numpy() >= self.rows["time"]].reset_index(drop=True)
        self.index = np.searchsorted(self.times, self.rows["time"] - self.rows["origin"])

    def terms(self, times, landmark):
        """Forecast from the rows by the landmark, or else from those strictly before each time."""
        X = self.X if landmark is None else self.X[self.X["time"] <= landmark]
        mean, covariance = self.trajectory.forecast(X, times - 1e-9)
        rows = mean.reset_index().assign(covariance=list(covariance * (self.model.method != "landmark")))
        rows = pd.merge_asof(
            rows.sort_values("time"), X.drop(columns=MARKERS).sort_values("time"), on="time", by="id"
        )
        return rows.assign(time=times[np.searchsorted(times, rows["time"])])

    def hazard(self, rows, coef):
        h = rows[[*MARKERS, "a1", "a2"]].to_numpy()
        tilt = np.pad(np.stack(rows["covariance"]) @ coef[:2], [(0, 0), (0, 2)])
        return np.exp(h @ coef + tilt @ coef / 2), h + tilt * (self.model.method == "partial-likelihood")

    def solve(self, coef, cause=1):
        """Give each subject's score, and Breslow's increments."""
        risk, z = self.hazard(self.rows, coef)
        event = self.rows["code"].to_numpy() == cause
        total = np.bincount(self.index, risk)
        increments = np.bincount(self.index, event) / total
        center = np.column_stack([np.bincount(self.index, risk * column) / total for column in z.T])
        residuals = (z - center[self.index]) * (event - risk * increments[self.index])[:, None]
        return pd.DataFrame(residuals).groupby(self.rows["id"]).sum().reindex(self.outcome.index).fillna(
            0
        ), increments

    def jumps(self, coef, landmark, cause=1, along_visits=False):
        """Give the hazard's jumps within the horizon, subjects by times."""
        times = self.times + (landmark if self.model.method == "landmark" else 0)
        inside = (times > landmark) & (times <= landmark + HORIZON)
        rows = self.terms(times[inside], None if along_visits else landmark)
        relative = rows.assign(risk=self.hazard(rows, coef)[0]).pivot(
            index="id", columns="time", values="risk"
        )
        return relative * self.solve(coef, cause)[1][inside]


def predictor(method, process=None, **settings):
    settings = {"covariates": "a1 + a2", "horizon": HORIZON, "landmarks": LANDMARKS, **settings}
    return LandmarkSurvivalPredictor(MARKERS, process=process, method=method, **settings)


# R 4.2.2, survival 3.5-3: coxph on start-stop rows, Breslow's ties, clustered by id.
@pytest.mark.parametrize(
    ("cause", "coef", "se"),
    [
        (
            None,
            [1.0464993309, -1.4127374148, 3.0178744987, 0.024186259951],
            [0.10310304126, 0.19718050976, 0.50507447769, 0.009443878707],
        ),
        (1, [0.7405079541, -1.2409623101, 2.654878985, -0.098104844828], None),
        (2, [1.1341831987, -1.4685519015, 3.1176502655, 0.047392952106], None),
    ],
)
def test_carrying_forward_is_the_time_dependent_cox_model(cause, coef, se):
    X, y = load_pbc(return_X_y=True, competing=cause is not None)
    settings = {"process": CarryForward(), "method": "expected-hazard", "horizon": 2, "cause": cause}
    table = (
        LandmarkSurvivalPredictor(["log_bili", "albumin", "log_protime"], covariates="age", **settings)
        .fit(X, y)
        .summary()
    )
    assert_allclose(table["coef"], coef, rtol=1e-7)
    if se:
        assert_allclose(table["se"], se, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "process",
    [
        Brownian(),
        Brownian("bs(time, df=5) + a1", clock="log"),
        OrnsteinUhlenbeck(),
        LinearMixed("time * a2"),
        CarryForward(),
    ],
    ids=repr,
)
def test_estimates_and_risks_equal_the_literal_formulas(data, method, process):
    model = predictor(method, process).fit(*data)
    literal = Literal(model, *data)
    scores, _ = literal.solve(model.coef_)
    assert np.abs(scores.sum() / np.sqrt((scores**2).sum())).max() < 1e-5
    risk = model.predict_risk(data[0], landmark=4.25)
    assert_allclose(risk, 1 - np.exp(-literal.jumps(model.coef_, 4.25).sum(axis=1)), rtol=1e-5)
    if method != "landmark":
        followed = literal.jumps(model.coef_, 4.25, along_visits=True).sum(axis=1)[risk.index]
        assert_allclose(
            model.predict_risk(data[0], landmark=4.25, along_visits=True), 1 - np.exp(-followed), rtol=1e-5
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "process",
    [Brownian(condition_on_first=True), OrnsteinUhlenbeck("time", random_effects="slope")],
    ids=repr,
)
def test_errors_equal_the_two_stage_sandwich_with_numerical_derivatives(data, method, process):
    X, y = data
    model = predictor(method, process).fit(X, y)
    trajectory = copy.copy(model.trajectory_)
    fitted, literal = trajectory._process, Literal(model, X, y)
    first_stage = trajectory._fit_table(
        X,
        trajectory._read(X),
        Specification.read(MarkerSettings(**trajectory.get_params(deep=False)), X),
        np.ones(X["id"].nunique()),
    )

    def moved(params):
        trajectory._process = replace(fitted, params=params)
        return Literal(model, X, y, trajectory).solve(model.coef_)[0].sum().to_numpy()

    by_process = approx_fprime(fitted.params, moved, 1e-8)
    by_coef = approx_fprime(model.coef_, lambda coef: literal.solve(coef)[0].sum().to_numpy(), 1e-7)
    values = (literal.solve(model.coef_)[0].to_numpy() + first_stage @ by_process.T) @ np.linalg.inv(
        by_coef
    ).T
    assert_allclose(model.summary()["se"], np.sqrt((values**2).sum(axis=0)), rtol=1e-4)


@pytest.mark.parametrize(
    "process",
    [
        Brownian(clock="log"),
        OrnsteinUhlenbeck(random_effects="slope"),
        OrnsteinUhlenbeck(condition_on_first=True),
        LinearMixed(),
    ],
    ids=repr,
)
def test_the_filters_gradient_is_that_of_its_likelihood(data, process):
    trajectory = predictor("landmark", process).fit(*data).trajectory_
    space, histories = trajectory._process.space, trajectory._process.histories(trajectory._read(data[0]))
    params = space.natural(np.random.default_rng(0).uniform(0.3, 1, space.n_params))
    score = log_likelihood(space, params, histories, tangents=True)[1].sum(axis=0)
    value = [
        [log_likelihood(space, params + h * step, histories)[0] for step in np.eye(len(params))]
        for h in (1e-6, -1e-6)
    ]
    assert_allclose(score, np.subtract(*value) / 2e-6, rtol=1e-5, atol=1e-4)
    assert_allclose(gradient(space, params, histories)[1], score, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", ["landmark", "expected-hazard"])
def test_errors_of_both_stages_and_of_a_patients_risk_agree_with_the_jackknife(method):
    X, y = make_marker_survival(300, missing=0.3, event_share=0.6, random_state=4)
    model = predictor(method, OrnsteinUhlenbeck("a1 + a2", noise=False, random_effects=None)).fit(X, y)
    patients = X[X["id"] < 3]

    def statistic(fitted):
        risk = fitted.predict_risk(patients, landmark=3)
        return np.r_[fitted.trajectory_.coef_, fitted.coef_, np.log(-np.log1p(-risk))]

    bounds = np.log(-np.log(model.predict_interval(patients, landmark=3, times=HORIZON).iloc[:, 1:3]))
    of_risks = (bounds["survival_low"] - bounds["survival_high"]) / (2 * 1.959964)
    se = np.r_[model.trajectory_.summary()["se"], model.summary()["se"], of_risks]
    assert_allclose(se, jackknife_se(model, X, y, statistic), rtol=0.1)


def test_carrying_forward_reaches_the_partial_likelihood_of_coxph(monkeypatch):
    solutions, fit = [], _cox_fit._solve
    monkeypatch.setattr(_cox_fit, "_solve", lambda *given: solutions.append(fit(*given)) or solutions[-1])
    settings = {"covariates": "age", "process": CarryForward(), "method": "partial-likelihood", "horizon": 2}
    LandmarkSurvivalPredictor(["log_bili", "albumin", "log_protime"], **settings).fit(
        *load_pbc(return_X_y=True)
    )
    assert solutions[0].evaluation.objective == pytest.approx(-637.6514608903, abs=1e-6)


def test_the_ridge_penalty_is_on_standardised_columns(data):
    X, y = data
    model = predictor("partial-likelihood", alpha=30).fit(X, y)
    variance = X[[*MARKERS, "a1", "a2"]].var(ddof=0).to_numpy()
    assert_allclose(Literal(model, X, y).solve(model.coef_)[0].sum(), 30 * variance * model.coef_, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_competing_incidences_follow_aalen_johansen_and_add_up_with_survival(data, method):
    X, y = data
    y = np.rec.fromarrays([y["event"] * (1 + (X["id"] % 3 == 0)), y["time"]], names="event,time")
    models = [predictor(method, cause=cause).fit(X, y) for cause in (1, 2)]
    jumps = [Literal(model, X, y).jumps(model.coef_, 4.25, model.cause) for model in models]
    total = jumps[0] + jumps[1]
    leaving = np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total)
    for model, own in zip(models, jumps, strict=True):
        assert_allclose(model.predict_risk(X, landmark=4.25), (leaving * own / total).sum(axis=1), rtol=1e-5)
    curves = [model.predict_cumulative_incidence_function(X, return_array=True) for model in models]
    assert_allclose(
        curves[0] + curves[1] + models[0].predict_survival_function(X, return_array=True), 1, atol=1e-12
    )


def test_intervals_cover_the_true_hazard_ratios():
    model, z = (
        predictor("expected-hazard", OrnsteinUhlenbeck("a1 + a2", noise=False, random_effects=None)),
        [],
    )
    for seed in range(60):
        table = model.fit(*make_marker_survival(200, missing=0.3, random_state=seed)).summary()
        z.append((table["coef"] - [0.3, 0.2, 0.05, 1]) / table["se"])
    assert np.abs(np.mean(z, axis=0)).max() < 3 / np.sqrt(60)
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98
