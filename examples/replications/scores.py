"""Bias and coverage of the landmark scores, their paired differences and the calibration slope.

The truth is each statistic on those at risk in a large cohort, none of whom is then censored in the window.
It is computed without visitwise.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat
from scipy.special import expit, logit
from scipy.stats import rankdata
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression

from visitwise.metrics import compare_landmark_risks, landmark_calibration, subject_outcomes
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk

LANDMARKS, HORIZON, N_VISITS = [1, 2, 3], 2, 6
METRICS = {"brier": "Brier", "auc": "AUC", "brier_skill": "Skill"}
Z = 1.959964


def simulate(n, rng, competing, censoring):
    """Give a yearly random walk, a fixed covariate, and the times of censoring and of each cause."""
    marker = np.cumsum(rng.normal(size=(n, N_VISITS)) * np.r_[1, [0.4] * (N_VISITS - 1)], axis=1)
    age = rng.normal(size=(n, 1))

    def draw(hazard):
        wait = rng.exponential(1 / hazard, size=marker.shape)
        return np.where(wait < 1, wait + np.arange(N_VISITS), np.inf).min(axis=1)

    lost = draw(0.1 * np.exp(0.6 * marker) if censoring == "dependent" else 0.12)
    first, second = draw(0.1 * np.exp(0.8 * marker + 0.5 * age)), draw(0.06 * np.exp(0.3 * marker))
    times = [np.minimum(lost, N_VISITS), first, second if competing else np.full(n, np.inf)]
    return marker, age[:, 0], np.stack(times)


def as_table(marker, age, times):
    code, time = times.argmin(axis=0), times.min(axis=0)
    subject, visit = np.nonzero(np.arange(N_VISITS) < time[:, None])
    X = pd.DataFrame({"id": subject, "time": visit, "marker": marker[subject, visit], "age": age[subject]})
    return X, pd.DataFrame({"event": code[subject], "time": time[subject]})


def risks_of(coef, marker, age):
    return expit(coef[..., 0] + coef[..., 1] * marker + coef[..., 2] * age)


class RoughLogistic(BaseEstimator):
    """Regresses an observed event within the horizon on each visit's values. It ignores censoring."""

    def __init__(self, use_age=True):
        self.use_age = use_age

    def fit(self, X, y):
        case = (y["event"] == 1) & (y["time"] <= X["time"] + HORIZON)
        fitted = LogisticRegression().fit(np.c_[X["marker"], X["age"] * self.use_age], case)
        self.coef_ = np.r_[fitted.intercept_, fitted.coef_[0]]
        return self

    def predict_risk(self, X, *, landmark, horizon):
        last = X[X["time"] == landmark].set_index("id")
        return risks_of(self.coef_, last["marker"], last["age"])


@cache
def population(n, competing, censoring):
    """Give the marker, the covariate and the status of those at risk at each landmark."""
    marker, age, times = simulate(n, np.random.default_rng(10**9), competing, censoring)
    cohorts = []
    for landmark in LANDMARKS:
        at_risk = times.min(axis=0) > landmark
        case = times[1] <= np.minimum(times[2], landmark + HORIZON)
        cohorts.append((marker[at_risk, landmark], age[at_risk], case[at_risk]))
    return cohorts


def true_scores(coef, cohorts):
    """Score at each landmark. With several rows of `coef`, the subjects take turns, as folds do."""
    rows = []
    for marker, age, case in cohorts:
        risk = risks_of(np.atleast_2d(coef)[np.arange(len(age)) % len(np.atleast_2d(coef))], marker, age)
        brier, null = np.mean((case - risk) ** 2), case.var()
        auc = (rankdata(risk)[case].mean() - (case.sum() + 1) / 2) / (~case).sum()
        rows.append({"brier": brier, "auc": auc, "brier_skill": 1 - brier / null, "null": null})
    return pd.DataFrame(rows, index=LANDMARKS)


def judge(risks, X, y, truth, **options):
    """List (estimate, error, lower end, upper end, truth) for each statistic of the model "full"."""
    rows = {}
    score, gap = ["score", "se", "ci_low", "ci_high"], ["difference", "difference_se"]
    gap += ["difference_low", "difference_high"]
    compare = partial(compare_landmark_risks, risks, X, y, horizon=HORIZON, cause=1, **options)
    for metric, label in METRICS.items():
        table, full = compare(metric=metric, reference="marker"), truth["full"][metric]
        if metric != "brier_skill":
            rows[f"{label} at 2"] = [*table.loc[(2, "full"), score], full[2]]
        rows[f"{label}, mean"] = [*table.loc[("mean", "full"), score], full.mean()]
        if metric != "brier_skill":
            gain = full - truth["marker"][metric]
            rows[f"{label} − marker alone, at 2"] = [*table.loc[(2, "full"), gap], gain[2]]
            rows[f"{label} − marker alone, mean"] = [*table.loc[("mean", "full"), gap], gain.mean()]
    gain = truth["full"]["brier"] - truth["full"]["null"]
    rows["Brier − Kaplan-Meier, mean"] = [*compare().loc[("mean", "full"), gap], gain.mean()]
    return rows


GIVEN = {"full": np.array([-1.3, 1.0, 0.6]), "marker": np.array([-1.3, 0.9, 0.0])}


@cache
def given_truth(competing, censoring):
    cohorts = population(2_000_000, competing, censoring)
    marker, age, case = cohorts[1]
    log_odds = logit(risks_of(GIVEN["full"], marker, age))
    slope = LogisticRegression(C=np.inf, tol=1e-8).fit(log_odds[:, None], case).coef_[0, 0]
    return {name: true_scores(coef, cohorts) for name, coef in GIVEN.items()}, slope


def given_risks(seed, n, competing, censoring, formula):
    marker, age, times = simulate(n, np.random.default_rng(seed), competing, censoring)
    X, y = as_table(marker, age, times)
    risks = {
        name: pd.DataFrame(risks_of(coef, marker[:, LANDMARKS], age[:, None]), columns=LANDMARKS)
        for name, coef in GIVEN.items()
    }
    truth, slope = given_truth(competing, censoring)
    rows = judge(risks, X, y, truth, censoring_formula=formula)
    options = {"landmark": 2, "horizon": HORIZON, "cause": 1, "censoring_formula": formula, "X": X}
    fit = landmark_calibration(subject_outcomes(X, y), risks["full"][2], **options)
    margin = Z * fit.slope_se
    return rows | {
        "Calibration slope at 2": [fit.slope, fit.slope_se, fit.slope - margin, fit.slope + margin, slope]
    }


def out_of_fold_risks(seed, n):
    X, y = as_table(*simulate(n, np.random.default_rng(seed), False, "independent"))
    folds, risks, truth = list(SubjectKFold(5).split(X, y)), {}, {}
    for name, model in {"full": RoughLogistic(), "marker": RoughLogistic(use_age=False)}.items():
        risks[name] = cross_val_predict_risk(model, X, y, landmarks=LANDMARKS, horizon=HORIZON, cv=folds)
        coef = [model.fit(X.iloc[train], y.iloc[train]).coef_ for train, _ in folds]
        truth[name] = true_scores(np.array(coef), population(200_000, False, "independent"))
    return judge(risks, X, y, truth)


def summarise(runs):
    estimate, se, low, high, truth = np.array([list(run.values()) for run in runs], dtype=float).T
    columns = {
        "truth": truth.mean(axis=1),
        "bias": (estimate - truth).mean(axis=1),
        "empirical SD": (estimate - truth).std(axis=1, ddof=1),
        "standard error": se.mean(axis=1),
        "coverage": 100 * ((low <= truth) & (truth <= high)).mean(axis=1),
    }
    return pd.DataFrame(columns, index=pd.Index(runs[0], name="statistic"))


def given(n, competing=False, censoring="independent", formula=None):
    return partial(given_risks, n=n, competing=competing, censoring=censoring, formula=formula)


SETTINGS = {
    "Given risks, 400 subjects": given(400),
    "Given risks, competing causes, 400 subjects": given(400, competing=True),
    "Censoring follows the marker, Cox weights, 1,000 subjects": given(1000, False, "dependent", "marker"),
    "Censoring follows the marker, Kaplan-Meier weights, 1,000 subjects": given(1000, False, "dependent"),
    "Out-of-fold risks, 400 subjects": partial(out_of_fold_risks, n=400),
}

if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for title, one_sample in SETTINGS.items():
            print_table(title, summarise(repeat(one_sample, samples)), digits=4)
