"""Many markers of mixed kinds: `MultiScale`, the hazard's options and `AutoLandmarkPredictor`."""

from functools import cache, partial

import numpy as np
import pandas as pd
from _case import Case
from _cohorts import load
from cases_survival import COVARIATES, MARKERS, fitting, make_hospital

from visitwise import (
    AutoLandmarkPredictor,
    CarryForward,
    LandmarkSurvivalPredictor,
    MultiScale,
    TrajectoryModel,
)
from visitwise.model_selection import cross_val_predict_risk

EIGHTEEN = [
    "GCS",
    "BUN",
    "Creatinine",
    "HCO3",
    "HCT",
    "Na",
    "WBC",
    "Platelets",
    "Glucose",
    "K",
    "Mg",
    "Lactate",
]
EIGHTEEN += ["Temp", "HR", "Urine", "pH", "PaO2", "PaCO2"]
ICU = {"horizon": 7200, "landmarks": [48], "cause": 1}


def intensive_care(n_subjects):
    cohort = load("icu2012_a")
    kept = cohort.X["id"].isin(cohort.X["id"].unique()[:n_subjects])
    return cohort.X[kept], cohort.y[kept], cohort.settings["markers"]


def on_all_markers(estimator):
    return lambda X, y, markers: estimator.set_params(markers=markers).fit(X, y)


def wide_hospital(n_subjects, n_markers=100):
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


def with_options(tenth, X, y):
    formula = f"m0 + m1 + m2 + m3 + m4 + m5 + age + m0:plasma + m2:landmark + {tenth}"
    model = LandmarkSurvivalPredictor(
        MARKERS, covariates=COVARIATES, hazard_formula=formula, strata="ward", horizon=3
    )
    model.fit(X.assign(ward=X["id"] % min(20, len(X) // 10_000)), y, sample_weight=1 + X["id"] % 3)


def five_folds(X, y, cohort):
    settings = cohort.settings
    model = AutoLandmarkPredictor(horizon=settings["horizon"], cause=settings["cause"])
    cross_val_predict_risk(
        model, X, y, landmarks=settings["landmarks"], horizon=settings["horizon"], cv=cohort.folds
    )


@cache
def one_patient(_):
    X, y = make_hospital(2400)
    return X[X["id"] == X["id"].value_counts().eq(20).idxmax()], AutoLandmarkPredictor(horizon=3).fit(X, y)


TRAJECTORIES = TrajectoryModel(covariates="age", process=MultiScale()).fit
once = partial(Case, scales=False)
CASES = [
    once(
        "Intensive care, 36 markers, MultiScale",
        intensive_care,
        on_all_markers(TrajectoryModel(covariates="Age", process=MultiScale())),
        4000,
        max_seconds=60,
        max_megabytes=2000,
    ),
    once(
        "Intensive care, 36 markers, LandmarkSurvivalPredictor with MultiScale",
        intensive_care,
        on_all_markers(LandmarkSurvivalPredictor(covariates="Age", process=MultiScale(), **ICU)),
        4000,
        max_seconds=120,
    ),
    once(
        "Intensive care, 36 markers, LandmarkSurvivalPredictor with CarryForward",
        intensive_care,
        on_all_markers(LandmarkSurvivalPredictor(covariates="Age", process=CarryForward(), **ICU)),
        4000,
        max_seconds=10,
    ),
    once(
        "Intensive care, 300 stays, 18 markers, Brownian",
        intensive_care,
        lambda X, *_: TrajectoryModel(EIGHTEEN, covariates="Age").fit(X),
        300,
        max_seconds=30,
    ),
    once(
        "Intensive care, AutoLandmarkPredictor",
        intensive_care,
        lambda X, y, _: AutoLandmarkPredictor(**ICU).fit(X, y),
        4000,
        max_seconds=150,
        max_megabytes=3000,
    ),
    Case("MultiScale, 10 markers", partial(wide_hospital, n_markers=10), TRAJECTORIES, 2400),
    once("MultiScale, 100 markers", wide_hospital, TRAJECTORIES, 24_000, max_seconds=300, max_megabytes=4000),
    once(
        "Hospital, 20 strata, weights and ten terms", make_hospital, partial(with_options, "plasma"), 24_000
    ),
    once(
        "Hospital, the same with a running average",
        make_hospital,
        partial(with_options, "average(m1)"),
        24_000,
    ),
    once(
        "AutoLandmarkPredictor, pbc2, 5 folds",
        lambda _: (*(cohort := load("pbc2"))[:2], cohort),
        five_folds,
        312,
        max_seconds=60,
    ),
    Case("AutoLandmarkPredictor, hospital", make_hospital, fitting(AutoLandmarkPredictor(horizon=3)), 2400),
    once(
        "AutoLandmarkPredictor, one risk",
        one_patient,
        lambda X, m: m.predict_risk(X, landmark=5),
        1,
        max_seconds=0.05,
    ),
]
