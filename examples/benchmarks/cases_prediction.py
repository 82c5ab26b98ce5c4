"""Trajectories and dynamic survival, on PBC and on a simulated hospital."""

from functools import cache

import numpy as np
import pandas as pd
from _case import Case, RCall
from sksurv.util import Surv

from visitwise import (
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    LinearMixed,
    OrnsteinUhlenbeck,
    StackedLandmarkPredictor,
    TrajectoryModel,
)
from visitwise.datasets import load_pbc
from visitwise.model_selection import cross_val_predict_risk

MARKERS = [f"m{k}" for k in range(6)]
COVARIATES = ["age", "plasma", "potassium", "red_cells"]


def make_hospital(n_subjects, event_share=0.03):
    """About 20 visits a subject over a stay of some days, six correlated markers with 40% missing.

    A marker is the subject's own level, plus a mean-reverting process, plus noise. The event ends the stay,
    with a chance that depends on the last values.
    """
    rng = np.random.default_rng(0)
    counts = 1 + rng.negative_binomial(2, 2 / 20.8, n_subjects)
    subject = np.repeat(np.arange(n_subjects), counts)
    first = np.cumsum(counts) - counts
    gaps = rng.gamma(2, 0.2, len(subject))
    gaps[first] = 0
    time = np.cumsum(gaps)
    time -= time[first][subject]

    correlation, rates = 0.6 * np.eye(6) + 0.4, np.linspace(0.1, 0.5, 6)
    factor = np.linalg.cholesky(correlation)
    state = rng.standard_normal((len(subject), 6)) @ factor.T
    for k in range(1, counts.max()):
        rows = first[counts > k] + k
        kept = np.exp(-gaps[rows, None] * rates)
        state[rows] = kept * state[rows - 1] + np.sqrt(1 - kept**2) * state[rows]
    covariates = np.column_stack([rng.normal(65, 12, n_subjects), rng.random((n_subjects, 3)) < 0.2])
    state += (rng.standard_normal((n_subjects, 6)) @ factor.T + 0.02 * covariates[:, :1])[subject]
    values = state + 0.4 * rng.standard_normal(state.shape)
    values[rng.random(values.shape) < 0.4] = np.nan

    last = first + counts - 1
    frailty = (
        state[last] @ [0.4, -0.3, 0.2, 0.2, 0, 0.1] + 0.03 * covariates[:, 0] + rng.logistic(size=n_subjects)
    )
    event, end = frailty > np.quantile(frailty, 1 - event_share), time[last] + rng.gamma(2, 0.2, n_subjects)
    X = pd.DataFrame(
        np.column_stack([time, values, covariates[subject]]), columns=["time", *MARKERS, *COVARIATES]
    )
    X.insert(0, "id", subject)
    return X, Surv.from_arrays(event[subject], end[subject])


def scikit_survival_cox(X, y):
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    return CoxPHSurvivalAnalysis().fit(X[MARKERS + COVARIATES], y)


def half_with_events(n_subjects):
    return make_hospital(n_subjects, 0.5)


def with_one_long_history(n_subjects):
    X, y = make_hospital(n_subjects)
    extra = X.iloc[:5000].assign(id=-1, time=np.linspace(0, 20, 5000), **X.iloc[0][COVARIATES])
    return pd.concat([X, extra]), np.r_[y, Surv.from_arrays([True] * 5000, [20.5] * 5000)]


def predictor(process=None, method="landmark"):
    return LandmarkSurvivalPredictor(
        MARKERS, covariates=COVARIATES, process=process, method=method, horizon=3
    )


def fitting(estimator):
    return lambda X, y: estimator.fit(X, y)


@cache
def with_model(n_subjects):
    X, y = make_hospital(n_subjects)
    return X, predictor(OrnsteinUhlenbeck(), "expected-hazard").fit(X, y)


def one_patient(n_subjects):
    X, model = with_model(24_000)
    return X[X["id"] == X["id"].value_counts().eq(20).idxmax()], model


def one_marker(n_subjects):
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(n_subjects), 20), rng.uniform(0, 10, 20 * n_subjects)
    level, slope, age = (rng.normal(size=(3, n_subjects)) * [[1], [0.2], [12]])[:, subject]
    marker = level + (0.1 + slope) * time + 0.02 * age + 0.4 * rng.standard_normal(len(time))
    return (pd.DataFrame({"id": subject, "time": time, "age": age, "marker": marker}),)


def statsmodels_mixed(X):
    from statsmodels.formula.api import mixedlm

    mixedlm("marker ~ time + age", X, groups="id", re_formula="~time").fit(reml=False)


def start_stop(X, y):
    """The rows that a Cox model of the last values takes."""
    rows = X.assign(stop=X.groupby("id")["time"].shift(-1))
    rows[MARKERS] = X.groupby("id")[MARKERS].ffill().fillna(X[MARKERS].mean())
    return rows.assign(event=(rows["stop"].isna() & y["event"]).astype(int)).fillna(
        {"stop": pd.Series(y["time"])}
    )


def lifelines_cox(X, y):
    from lifelines import CoxTimeVaryingFitter

    CoxTimeVaryingFitter().fit(
        start_stop(X, y), id_col="id", event_col="event", start_col="time", stop_col="stop"
    )


def first_visits(n_subjects):
    X, y = half_with_events(n_subjects)
    first = ~X["id"].duplicated().to_numpy()
    return X[first].fillna(0.0), y[first]


def pbc_job(X, y):
    fold = X["id"].rank(method="dense").to_numpy() % 5
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    model = LandmarkSurvivalPredictor(["log_bili", "albumin", "log_protime"], covariates="age", horizon=2)
    cross_val_predict_risk(model, X, y, landmarks=range(1, 9), horizon=2, cv=folds)


PROCESSES = {"Brownian": Brownian(), "Ornstein-Uhlenbeck": OrnsteinUhlenbeck()}
METHODS = ["landmark", "expected-hazard", "partial-likelihood"]
LME4 = RCall("lme4", "lmer(marker ~ time + age + (time | id), d, REML = FALSE)", lambda X: X)
COXPH = RCall(
    "survival",
    f"coxph(Surv(time, stop, event) ~ {' + '.join(MARKERS + COVARIATES)}, d, cluster = id, ties = 'breslow', "
    "timefix = FALSE)",
    start_stop,
)
LAST_VALUES = fitting(predictor(CarryForward(), "expected-hazard"))
MIXED = TrajectoryModel(["marker"], covariates="age", process=LinearMixed())
STACKED = StackedLandmarkPredictor(markers=MARKERS, covariates=COVARIATES, horizon=3)

CASES = [
    Case(
        "PBC, 5 folds, 8 landmarks",
        lambda n: load_pbc(return_X_y=True),
        pbc_job,
        312,
        scales=False,
        max_seconds=2,
    ),
    *[
        Case(
            f"Hospital, {name}, {method}",
            make_hospital,
            fitting(predictor(process, method)),
            24_000,
            scales=False,
            max_seconds=45,
            max_megabytes=2000,
        )
        for name, process in PROCESSES.items()
        for method in METHODS
    ],
    Case(
        "Hospital, one more with 5,000 visits",
        with_one_long_history,
        fitting(predictor()),
        24_000,
        scales=False,
    ),
    Case(
        "Hospital, all risks",
        with_model,
        lambda X, m: m.predict_risk(X, landmark=5),
        24_000,
        scales=False,
        max_seconds=1,
    ),
    Case(
        "Hospital, one risk",
        one_patient,
        lambda X, m: m.predict_risk(X, landmark=5),
        1,
        scales=False,
        max_seconds=0.01,
    ),
    *[
        Case(
            f"LandmarkSurvivalPredictor, {method}, {share} events",
            make,
            fitting(predictor(None, method)),
            2400,
        )
        for method in METHODS
        for share, make in [("3%", make_hospital), ("50%", half_with_events)]
    ],
    Case(
        "LandmarkSurvivalPredictor, last values, 50% events",
        half_with_events,
        LAST_VALUES,
        2400,
        peers={"coxph": COXPH, "lifelines": lifelines_cox},
    ),
    Case(
        "LandmarkSurvivalPredictor, one visit each",
        first_visits,
        LAST_VALUES,
        2400,
        peers={"scikit-survival": scikit_survival_cox},
    ),
    Case("StackedLandmarkPredictor, default learner", make_hospital, fitting(STACKED), 1000),
    Case(
        "TrajectoryModel, Ornstein-Uhlenbeck",
        make_hospital,
        fitting(TrajectoryModel(MARKERS, covariates=COVARIATES, process=OrnsteinUhlenbeck())),
        2400,
    ),
    Case(
        "TrajectoryModel, LinearMixed",
        one_marker,
        MIXED.fit,
        2400,
        peers={"lme4": LME4, "statsmodels": statsmodels_mixed},
    ),
    Case(
        "TrajectoryModel, LinearMixed, 480,000 rows",
        one_marker,
        MIXED.fit,
        24_000,
        scales=False,
        peers={"lme4": LME4},
    ),
]
