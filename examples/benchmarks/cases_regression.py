"""Regression"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _case import Case, RCall, external
from sklearn.linear_model import LinearRegression

import visitwise as vw
from visitwise.datasets import make_gap_times, make_outcome_dependent_visits, make_sampled_subjects

FORMULA = "treated + age"
VISITS = "treated + age + lag(y)"
OPTIONS = {"visit_formula": VISITS, "end_of_followup": 10}
DESIGN = {"auxiliary_col": "z", "sampling_ratio": "ratio", "auxiliary_formula": "x + time"}
COUNTS = {"family": "poisson", "correlation": "exchangeable"}
ASTHMA = "drug + later + long_episode + long_gap + drug:long_episode + age_mid + age_old"
COVARIATES = ["bmi", "a", "b", "c", "d"]


def visits(n_subjects):
    """Give exactly ten visits a subject on average; a high count brings the next visit sooner."""
    rng = np.random.default_rng(0)
    treated, age, level = rng.integers(2, size=n_subjects), *rng.normal(size=(2, n_subjects))
    shape = (n_subjects, 30)
    y = rng.poisson(np.exp(0.5 - 0.3 * treated + 0.2 * age + 0.4 * level)[:, None], shape)
    last = np.c_[np.zeros(n_subjects), y[:, :-1]]
    time = np.cumsum(rng.exponential(size=shape) * np.exp(0.2 * treated[:, None] - 0.1 * last), axis=1)
    time *= 10 / np.sort(time, axis=None)[10 * n_subjects - 1] * (1 - 1e-12)
    subject, visit = np.nonzero(time <= 10)
    X = pd.DataFrame({"id": subject, "time": time[subject, visit], "treated": treated[subject]})
    return X.assign(age=age[subject]), y[subject, visit].astype(float)


def start_stop(X, y):
    visits = X.assign(y=y, event=1)
    ends = visits.groupby("id").tail(1).assign(time=10.0, event=0)
    rows = pd.concat([visits, ends]).sort_values(["id", "time"])
    before = rows.groupby("id")[["time", "y"]].shift(fill_value=0)
    return rows.assign(start=before["time"], last=before["y"])


def reports(n_subjects):
    """Six terms, and the visits per subject of the paper's weight-loss data: 26,937 of 2,153."""
    X, y = make_outcome_dependent_visits(n_subjects, n_times=30, visit_coef=(0, 0.15, -0.02), random_state=0)
    rng = np.random.default_rng(0)
    rank = rng.random(len(y)) - ~X["id"].duplicated()  # everyone keeps a visit
    keep = np.sort(np.argsort(rank.to_numpy())[: round(n_subjects * 26_937 / 2_153)])
    X = X.iloc[keep].assign(
        age=lambda X: rng.normal(35, 11, n_subjects)[X["id"]], time2=lambda X: X["time"] ** 2
    )
    return X.assign(logins=rng.poisson(5 * X["time"])), y[keep]


def stored(family, n_subjects):
    X = pd.read_csv(Path(__file__).parents[2] / "tests" / "data" / f"sampled_{family}.csv")
    return X, X.pop("y")


def sampled_subjects(n_subjects):
    """Add a continuous covariate, so that no two subjects share their integrals."""
    X, y = make_sampled_subjects(n_subjects, random_state=0)
    return X.assign(age=np.random.default_rng(0).normal(size=X["id"].max() + 1)[X["id"]]), y


def asthma(n_subjects):
    gaps = pd.read_csv(external("asthma.csv")).rename(columns={"start": "time"})
    return gaps, gaps[["event", "gap"]]


def cycles(n_subjects):
    """Give ten gaps a subject on average."""
    X, y = make_gap_times(n_subjects, followup=272, followup_sd=50, rho=0.2, random_state=0)
    X[COVARIATES[1:]] = np.random.default_rng(0).normal(size=(n_subjects, 4))[X["id"]]
    return X, y


def fit(name, *arguments, **options):
    """Look the estimator up when it runs, since an earlier release may lack it."""
    return lambda X, y: getattr(vw, name)(*arguments, **options).fit(X, y).summary()


def moments(X, y):
    model = vw.MomentRegressor(FORMULA, visit_formula="treated + lag(count)", end_of_followup=10)
    return model.fit(X.assign(count=y), np.c_[y, np.sqrt(y)]).correlation_summary()


def outputation(X, y):
    model = vw.MultipleOutputationRegressor(
        LinearRegression(), formula=FORMULA, truncate=0.99, random_state=0, **OPTIONS
    )
    return model.fit(X, y)


COXPH = (
    "coxph(Surv(start, time, event) ~ treated + age + last, d, cluster = id, ties = 'breslow', "
    "control = coxph.control(timefix = FALSE))"
)
WEIGHTED_GEE = (
    f"{{ d$w <- exp(-predict(survival::{COXPH.replace('Surv', 'survival::Surv')})); "
    "geeglm(y ~ treated + age + time, poisson, d[d$event == 1, ], weights = w, id = id) }"
).replace("coxph.control", "survival::coxph.control")
GEEPACK = RCall(
    "geepack",
    'summary(geeglm(y ~ x * time + age, poisson, d, weights = 1 / probability, id = id, corstr = "exch"))',
    lambda X, y: X.assign(y=y),
)
SURVREG = RCall(
    "survival",
    f"survreg(Surv(gap, event) ~ {' + '.join(COVARIATES)}, d, dist = 'lognormal', cluster = id)",
    lambda X, y: X.assign(event=y["event"].astype(int), gap=y["time"]),
)

CASES = [
    Case(
        "VisitIntensityModel",
        visits,
        fit("VisitIntensityModel", VISITS, end_of_followup=10),
        5000,
        peers={"coxph": RCall("survival", COXPH, start_stop)},
    ),
    Case(
        "VisitIntensityModel, log of the gap",
        visits,
        fit("VisitIntensityModel", f"{VISITS} + log(time - lag(time))", end_of_followup=10),
        2000,
    ),
    Case(
        "IntensityWeightedGLM",
        visits,
        fit("IntensityWeightedGLM", f"{FORMULA} + time", family="poisson", **OPTIONS),
        5000,
        peers={"coxph and geeglm": RCall("geepack", WEIGHTED_GEE, start_stop)},
    ),
    Case("SemiparametricRegressor", visits, fit("SemiparametricRegressor", FORMULA, **OPTIONS), 5000),
    Case(
        "SharedFrailtyRegressor",
        visits,
        fit("SharedFrailtyRegressor", FORMULA, visit_formula=FORMULA, end_of_followup=10),
        5000,
    ),
    Case("MomentRegressor, two outcomes", visits, moments, 5000),
    Case("MultipleOutputationRegressor", visits, outputation, 5000),
    Case(
        "PairwiseLikelihoodRegressor",
        reports,
        fit("PairwiseLikelihoodRegressor", "x1 + x2 + age + logins + time + time2"),
        2153,
    ),
    Case(
        "SequentialOffsetRegressor, counts",
        sampled_subjects,
        fit("SequentialOffsetRegressor", "x * time + age", **COUNTS, **DESIGN),
        10_000,
    ),
    Case(
        "SequentialOffsetRegressor, sampled_poisson.csv",
        partial(stored, "poisson"),
        fit("SequentialOffsetRegressor", "x * time", **COUNTS, **DESIGN),
        482,
        scales=False,
    ),
    Case(
        "SequentialOffsetRegressor, sampled_gaussian.csv",
        partial(stored, "gaussian"),
        fit("SequentialOffsetRegressor", "x * time", outcome_transform=np.abs, **DESIGN),
        882,
        scales=False,
    ),
    Case(
        "SamplingWeightedGEE",
        sampled_subjects,
        fit("SamplingWeightedGEE", "x * time + age", sampling_probability="probability", **COUNTS),
        10_000,
        peers={"geepack": GEEPACK},
    ),
    Case("GapTimeRegressor", cycles, fit("GapTimeRegressor", COVARIATES), 10_000, peers={"survreg": SURVREG}),
    Case(
        "GapTimeRegressor, asthma, t3",
        asthma,
        fit("GapTimeRegressor", ASTHMA, censored_distribution="t3"),
        232,
        scales=False,
    ),
]
