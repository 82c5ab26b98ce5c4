"""Prediction"""

import importlib
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _case import Case, RCall
from sksurv.util import Surv

import visitwise as vw
from visitwise.datasets import load_pbc
from visitwise.model_selection import cross_val_predict_risk

sys.path.append(str(Path(__file__).parents[1] / "replications"))
states = importlib.import_module("states")
joint = importlib.import_module("joint")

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


def wide_hospital(n_subjects, n_markers=10):
    """The hospital's visits, with markers that share five factors.

    A third are skewed, a tenth binary, and 80% missing.
    """
    X, _ = make_hospital(n_subjects)
    rng, subject, gaps = (
        np.random.default_rng(1),
        X["id"].to_numpy(),
        X.groupby("id")["time"].diff().to_numpy(),
    )
    state, visit = (
        rng.standard_normal((len(X), n_markers + 5), dtype=np.float32),
        X.groupby("id").cumcount().to_numpy(),
    )
    for k in range(1, visit.max() + 1):
        rows = np.flatnonzero(visit == k)
        kept = np.exp(-gaps[rows, None] * np.linspace(0.1, 1.5, n_markers + 5))
        state[rows] = kept * state[rows - 1] + np.sqrt(1 - kept**2) * state[rows]
    state += rng.standard_normal((n_subjects, n_markers + 5), dtype=np.float32)[subject]
    columns = {}
    for k in range(n_markers):
        score = (state[:, 5 + k] + 0.8 * state[:, k % 5] + 0.5 * rng.standard_normal(len(X))) / 2
        values = (score > 0.5) if k % 10 == 9 else np.exp(score) if k % 3 == 0 else score
        columns[f"m{k}"] = np.where(rng.random(len(X)) < 0.8, np.nan, values)
    return (X[["id", "time", "age"]].join(pd.DataFrame(columns)),)


def fit_linear(X, y, **options):
    return vw.LandmarkSurvivalPredictor(MARKERS, covariates=COVARIATES, horizon=3, **options).fit(X, y)


def fit_auto(X, y):
    return vw.AutoLandmarkPredictor(horizon=3).fit(X, y)


def fit_fast(X, y):
    if "preset" not in vw.AutoLandmarkPredictor().get_params():
        raise AttributeError("module 'visitwise' has no fast preset")
    return vw.AutoLandmarkPredictor(horizon=3, preset="fast").fit(X, y)


def many_markers(size):
    """2,400 subjects, with a marker for each 240 of `size`. The event depends on five markers."""
    (X,) = wide_hospital(2400, size // 240)
    level = X.groupby("id")[MARKERS[1:]].transform("mean").fillna(0).sum(axis=1)
    chance = np.random.default_rng(2).logistic(size=2400)[X["id"]]
    return X, Surv.from_arrays(level + chance > 4, make_hospital(2400)[1]["time"])


def with_model(n_subjects):
    return *make_hospital(n_subjects), fit_linear(*make_hospital(1000))


def one_patient(fit, n_subjects):
    X, y = make_hospital(n_subjects)
    return X[X["id"] == X["id"].value_counts().eq(20).idxmax()], y, fit(X, y)


def risks(X, y, model):
    return model.predict_risk(X, landmark=5)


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


def pbc_job(X, y):
    fold = X["id"].rank(method="dense").to_numpy() % 5
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    model = vw.LandmarkSurvivalPredictor(["log_bili", "albumin", "log_protime"], covariates="age", horizon=2)
    cross_val_predict_risk(model, X, y, landmarks=range(1, 9), horizon=2, cv=folds)


def report_page(X, y, model):
    """The model is fitted already, so only the Cox model's folds are fits."""
    vw.validation_report(model, X, y, landmarks=[1, 3, 5], cv="prefit", by=["age", "plasma"]).to_html()


def with_lines(n_subjects, n_markers=3, n_causes=1):
    """Markers on straight lines, seen yearly, from the joint model's replication."""
    return joint.simulate(n_subjects, 0, n_markers=n_markers, n_causes=n_causes)


def fit_joint(X, y):
    vw.LandmarkSurvivalPredictor(process=vw.LinearMixed(), method="joint", horizon=2, cause=1).fit(X, y)


def with_states(n_subjects):
    """Three living states and death, from the replication's simulation."""
    X, y = states.censor(*states.simulate(n_subjects, 0, n_markers=3, n_states=3), 0, 15)
    return X.drop(columns="count"), y


def fit_states(X, y):
    return vw.MultiStatePredictor(state_col="state", covariates="arm", horizon=2).fit(X, y)


def with_fitted_states(n_subjects):
    return *with_states(n_subjects), fit_states(*with_states(20_000 if n_subjects > 2500 else 1000))


def stays(X, y):
    """The start-stop rows of a Markov model of the last values."""
    rows = X.groupby("id").ffill().assign(id=X["id"], stop=X.groupby("id")["time"].shift(-1))
    following = (
        rows.groupby("id")["state"].shift(-1).fillna(y["event"].map({True: "dead", False: "censored"}))
    )
    return rows.assign(to=following.mask(following == rows["state"], "censored")).fillna({"stop": y["time"]})


STATE_FACTOR = "d$to <- relevel(factor(d$to), 'censored')"
STATE_COXPH = "coxph(Surv(time, stop, to) ~ m0 + m1 + m2 + arm, d, id = id, istate = state, timefix = FALSE)"
LME4 = RCall("lme4", "lmer(marker ~ time + age + (time | id), d, REML = FALSE)", lambda X: X)
COXPH = RCall(
    "survival",
    f"coxph(Surv(time, stop, event) ~ {' + '.join(MARKERS + COVARIATES)}, d, cluster = id, ties = 'breslow', "
    "timefix = FALSE)",
    start_stop,
)

CASES = [
    Case("PBC, 5 folds, 8 landmarks", lambda n: load_pbc(return_X_y=True), pbc_job, 312, scales=False),
    Case("LandmarkSurvivalPredictor", make_hospital, fit_linear, 2400),
    Case(
        "LandmarkSurvivalPredictor, expected-hazard",
        make_hospital,
        partial(fit_linear, method="expected-hazard"),
        2400,
    ),
    Case(
        "LandmarkSurvivalPredictor, last values, 50% events",
        partial(make_hospital, event_share=0.5),
        partial(fit_linear, process=vw.CarryForward(), method="expected-hazard"),
        2400,
        peers={"coxph": COXPH, "lifelines": lifelines_cox},
    ),
    Case("Joint model, one marker", partial(with_lines, n_markers=1), fit_joint, 500, scales=False),
    Case("Joint model, three markers", with_lines, fit_joint, 20_000),
    Case(
        "Joint model, three markers, two causes",
        partial(with_lines, n_causes=2),
        fit_joint,
        20_000,
        scales=False,
    ),
    Case("LandmarkSurvivalPredictor, all risks", with_model, risks, 2400),
    Case("LandmarkSurvivalPredictor, one risk", partial(one_patient, fit_linear), risks, 1000, scales=False),
    Case(
        "StackedLandmarkPredictor",
        make_hospital,
        lambda X, y: vw.StackedLandmarkPredictor(markers=MARKERS, covariates=COVARIATES, horizon=3).fit(X, y),
        1000,
    ),
    Case("AutoLandmarkPredictor", make_hospital, fit_auto, 2400),
    Case("AutoLandmarkPredictor, fast", make_hospital, fit_fast, 24_000),
    Case("AutoLandmarkPredictor, fast, 10 markers and then 100", many_markers, fit_fast, 2400),
    Case("AutoLandmarkPredictor, one risk", partial(one_patient, fit_auto), risks, 1000, scales=False),
    Case(
        "RecalibratedPredictor",
        with_model,
        lambda X, y, model: vw.RecalibratedPredictor(model).fit(X, y),
        2400,
    ),
    Case(
        "MultiStatePredictor",
        with_states,
        fit_states,
        20_000,
        peers={"coxph": RCall("survival", STATE_COXPH, stays, STATE_FACTOR)},
    ),
    Case(
        "MultiStatePredictor, all subjects' states",
        with_fitted_states,
        lambda X, y, model: model.predict_states(X, landmark=2),
        20_000,
        peers={
            "survfit, for one subject,": RCall(
                "survival",
                "survfit(fit, d[1, ], se.fit = FALSE)",
                lambda X, y, _: stays(X, y),
                f"{STATE_FACTOR}\nfit <- {STATE_COXPH}",
            )
        },
    ),
    Case("validation_report of a fitted model", with_model, report_page, 2400),
    Case(
        "TrajectoryModel, LinearMixed",
        one_marker,
        lambda X: vw.TrajectoryModel(["marker"], covariates="age", process=vw.LinearMixed()).fit(X),
        2400,
        peers={"lme4": LME4, "statsmodels": statsmodels_mixed},
    ),
    Case(
        "TrajectoryModel, MultiScale, 10 markers",
        wide_hospital,
        lambda X: vw.TrajectoryModel(covariates="age", process=vw.MultiScale()).fit(X),
        2400,
    ),
]
