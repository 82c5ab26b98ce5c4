"""Regression with informative visit times. Every subject has about ten visits, at distinct times."""

import numpy as np
import pandas as pd
from _case import Case, RCall
from sklearn.linear_model import LinearRegression

from visitwise import (
    IntensityWeightedGLM,
    MomentRegressor,
    MultipleOutputationRegressor,
    SemiparametricRegressor,
    VisitIntensityModel,
)

FORMULA = "treated + age"
VISITS = "treated + age + lag(y)"
OPTIONS = {"visit_formula": VISITS, "end_of_followup": 10}


def make(n_subjects):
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


COXPH = (
    "coxph(Surv(start, time, event) ~ treated + age + last, d, cluster = id, ties = 'breslow', "
    "control = coxph.control(timefix = FALSE))"
)
WEIGHTED_GEE = (
    f"{{ d$w <- exp(-predict(survival::{COXPH.replace('Surv', 'survival::Surv')})); "
    "geeglm(y ~ treated + age + time, poisson, d[d$event == 1, ], weights = w, id = id) }"
).replace("coxph.control", "survival::coxph.control")


def glm(X, y):
    return IntensityWeightedGLM(f"{FORMULA} + time", family="poisson", **OPTIONS).fit(X, y).summary()


def semiparametric(**options):
    return lambda X, y: SemiparametricRegressor(FORMULA, **OPTIONS, **options).fit(X, y).summary()


CASES = [
    Case(
        "VisitIntensityModel",
        make,
        lambda X, y: VisitIntensityModel(VISITS, end_of_followup=10).fit(X, y).summary(),
        5_000,
        peers={"coxph": RCall("survival", COXPH, start_stop)},
    ),
    Case(
        "IntensityWeightedGLM",
        make,
        glm,
        5_000,
        peers={"coxph and geeglm": RCall("geepack", WEIGHTED_GEE, start_stop)},
        max_seconds=0.25,
    ),
    Case(
        "IntensityWeightedGLM, a million visits",
        make,
        glm,
        100_000,
        scales=False,
        max_seconds=6,
        max_megabytes=1000,
    ),
    Case("SemiparametricRegressor, log link", make, semiparametric(), 5_000, max_seconds=0.75),
    Case("SemiparametricRegressor, tilde", make, semiparametric(equation="tilde"), 5_000, max_seconds=0.75),
    Case("SemiparametricRegressor, identity", make, semiparametric(link="identity"), 5_000, max_seconds=0.75),
    Case(
        "SemiparametricRegressor, a million visits",
        make,
        semiparametric(),
        100_000,
        scales=False,
        max_seconds=18,
        max_megabytes=3000,
    ),
    Case(
        "MomentRegressor, two outcomes",
        make,
        lambda X, y: (
            MomentRegressor(FORMULA, visit_formula="treated + lag(count)", end_of_followup=10)
            .fit(X.assign(count=y), np.c_[y, np.sqrt(y)])
            .correlation_summary()
        ),
        5_000,
    ),
    Case(
        "MultipleOutputationRegressor",
        make,
        lambda X, y: MultipleOutputationRegressor(
            LinearRegression(), formula=FORMULA, truncate=0.99, random_state=0, **OPTIONS
        ).fit(X, y),
        5_000,
    ),
]
