"""Gaps between recurrent events."""

import numpy as np
import pandas as pd
from _case import Case, RCall, external

from visitwise import GapTimeRegressor, make_gap_table
from visitwise.datasets import make_gap_times

ASTHMA = "drug + later + long_episode + long_gap + drug:long_episode + age_mid + age_old"
COVARIATES = ["bmi", "a", "b", "c", "d"]


def asthma(n_subjects):
    gaps = pd.read_csv(external("asthma.csv")).rename(columns={"start": "time"})
    return gaps, gaps[["event", "gap"]]


def cycles(n_subjects):
    """Give ten gaps a subject on average."""
    X, y = make_gap_times(n_subjects, followup=272, followup_sd=50, rho=0.2, random_state=0)
    X[COVARIATES[1:]] = np.random.default_rng(0).normal(size=(n_subjects, 4))[X["id"]]
    return X, y


def periods(n_subjects):
    X, y = cycles(n_subjects)
    return (X[["id", "time", *COVARIATES]].assign(stop=X["time"] + y["time"], event=y["event"]),)


def fit(*arguments, **options):
    return lambda X, y: GapTimeRegressor(*arguments, **options).fit(X, y).summary()


SURVREG = RCall(
    "survival",
    f"survreg(Surv(gap, event) ~ {' + '.join(COVARIATES)}, d, dist = 'lognormal', cluster = id)",
    lambda X, y: X.assign(event=y["event"].astype(int), gap=y["time"]),
)
SHRINKAGE = {"time_scale": "identity", "mean": "shrinkage", "variance": "shrinkage"}
MILLION = {"n_subjects": 100_000, "scales": False, "max_seconds": 5, "max_megabytes": 1000}

CASES = [
    Case(
        "GapTimeRegressor, asthma, t3",
        asthma,
        fit(ASTHMA, censored_distribution="t3"),
        232,
        scales=False,
        max_seconds=0.05,
    ),
    Case("GapTimeRegressor", cycles, fit(COVARIATES), 10_000, peers={"survreg": SURVREG}),
    Case("GapTimeRegressor, shrinkage", cycles, fit(COVARIATES, **SHRINKAGE), 10_000),
    Case("GapTimeRegressor, 1,000,000 gaps", cycles, fit(COVARIATES, censored_distribution="t3"), **MILLION),
    Case("GapTimeRegressor, shrinkage, 1,000,000 gaps", cycles, fit(COVARIATES, **SHRINKAGE), **MILLION),
    Case(
        "make_gap_table",
        periods,
        lambda rows: make_gap_table(rows, start_col="time", time_col="stop", event_col="event"),
        10_000,
    ),
]
