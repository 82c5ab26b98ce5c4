"""One small cohort, and every estimator set up for it. A new estimator joins the shared tests here."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sksurv.util import Surv

import visitwise as vw


class Setup(NamedTuple):
    """`make(terms)` gives the estimator; `outcome` is the kind of y that it takes."""

    make: object
    outcome: str = "number"

    def __call__(self, terms=("x", "group"), unit=1.0, origin=0.0, **settings):
        model = clone(self.make(terms if isinstance(terms, str) else list(terms)))
        timed = {"horizon": 3 * unit, "start_of_followup": origin}
        return model.set_params(**{k: v for k, v in timed.items() if k in model.get_params()}, **settings)


ROW_WISE = vw.SamplingWeightedGEE(id_col=None, time_col=None)
VISITS = {"visit_formula": "lag(y)", "end_of_followup": "end"}
SETUPS = {
    "TrajectoryModel": Setup(lambda t: vw.TrajectoryModel(["m1", "m2"], covariates=t)),
    "LandmarkSurvivalPredictor": Setup(
        lambda t: vw.LandmarkSurvivalPredictor(["m1", "m2"], covariates=t), "survival"
    ),
    # Both markers measure one level, so their true values' effects could not be told apart.
    "LandmarkSurvivalPredictor, joint": Setup(
        lambda t: vw.LandmarkSurvivalPredictor(
            ["m1"], covariates=t, process=vw.LinearMixed(), method="joint"
        ),
        "survival",
    ),
    "StackedLandmarkPredictor": Setup(
        lambda t: vw.StackedLandmarkPredictor(markers=["m1", "m2"], covariates=t), "survival"
    ),
    "AutoLandmarkPredictor": Setup(
        lambda t: vw.AutoLandmarkPredictor(["m1", "m2"], covariates=t), "survival"
    ),
    "AutoLandmarkPredictor, fast": Setup(
        lambda t: vw.AutoLandmarkPredictor(["m1", "m2"], covariates=t, preset="fast"), "survival"
    ),
    "MultiStatePredictor": Setup(
        lambda t: vw.MultiStatePredictor(["m1", "m2"], covariates=t, count_col="relapse"), "survival"
    ),
    "VisitIntensityModel": Setup(lambda t: vw.VisitIntensityModel(t, end_of_followup="end")),
    "IntensityWeightedGLM": Setup(lambda t: vw.IntensityWeightedGLM(t, **VISITS)),
    "SemiparametricRegressor": Setup(lambda t: vw.SemiparametricRegressor(t, link="identity", **VISITS)),
    "SharedFrailtyRegressor": Setup(
        lambda t: vw.SharedFrailtyRegressor(t, visit_formula=t, end_of_followup="end")
    ),
    "MomentRegressor": Setup(lambda t: vw.MomentRegressor(t, **VISITS)),
    "MultipleOutputationRegressor": Setup(
        lambda t: vw.MultipleOutputationRegressor(
            ROW_WISE, formula=t, n_outputations=3, random_state=0, **VISITS
        )
    ),
    "PairwiseLikelihoodRegressor": Setup(vw.PairwiseLikelihoodRegressor),
    "SequentialOffsetRegressor": Setup(
        lambda t: vw.SequentialOffsetRegressor(t, auxiliary_col="z", sampling_ratio=2.0, auxiliary_formula=t)
    ),
    "SamplingWeightedGEE": Setup(lambda t: vw.SamplingWeightedGEE(t, sampling_probability="chance")),
    "GapTimeRegressor": Setup(lambda t: vw.GapTimeRegressor(t), "gap"),
}


def make_cohort(outcome, n_subjects=60, seed=0):
    """Has subjects with one visit, rows without markers, and a subject without one of the markers."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), np.arange(n_subjects) % 6 + 1)
    n_rows, gap = len(subject), rng.gamma(3, 0.4, len(subject))
    x, level, group = (
        rng.normal(size=n_subjects),
        rng.normal(size=n_subjects),
        rng.choice(list("abc"), n_subjects),
    )
    X = pd.DataFrame({"id": subject, "time": pd.Series(gap).groupby(subject).cumsum() - gap})
    # Sixty-fourths survive single precision.
    X["x"], X["group"] = np.round(64 * x[subject]) / 64, group[subject]
    X["end"] = pd.Series(gap).groupby(subject).transform("sum")
    y = X["x"].to_numpy() + level[subject] + rng.normal(size=n_rows)
    for marker in ("m1", "m2"):
        X[marker] = np.where(rng.random(n_rows) < 0.25, np.nan, level[subject] + rng.normal(size=n_rows))
    X.loc[subject == 5, "m2"] = np.nan
    X["z"] = (level + rng.logistic(size=n_subjects) > 0)[subject].astype(float)
    X["chance"] = 0.25 + 0.25 * X["z"]
    if outcome == "survival":
        y = Surv.from_arrays((level + rng.logistic(size=n_subjects) > -0.5)[subject], X["end"])
    if outcome == "gap":
        y = Surv.from_arrays(X["id"].duplicated(keep="last"), gap)
    X["relapse"] = rng.poisson(0.6, n_rows) * (subject > 3)
    return X, y
