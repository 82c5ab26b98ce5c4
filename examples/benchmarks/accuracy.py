"""Cross-validated accuracy of both predictors beside landmark models of the last values, with paired intervals.

The intensive-care cohort is run when VISITWISE_DATA names a folder that holds icu_visits.csv.gz.
"""

import contextlib

import numpy as np
import pandas as pd
from _case import external
from sklearn.base import BaseEstimator, clone
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from visitwise import LandmarkSurvivalPredictor, StackedLandmarkPredictor
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, subject_outcomes
from visitwise.model_selection import cross_val_predict_risk


class LastValues(BaseEstimator):
    """The usual landmark model: a scikit-survival learner on the last values, stacked or one per landmark."""

    def __init__(self, learner, columns, landmarks, horizon, stacked):
        self.learner, self.columns, self.landmarks = learner, columns, landmarks
        self.horizon, self.stacked = horizon, stacked

    def features(self, X, landmark):
        last = (
            X[X["time"] <= landmark]
            .sort_values("time")
            .groupby("id")[self.columns]
            .last()
            .fillna(self.means_)
        )
        return last.assign(landmark=landmark) if self.stacked else last

    def fit(self, X, y):
        self.means_, outcomes, parts = X[self.columns].mean(), subject_outcomes(X, y), {}
        for landmark in self.landmarks:
            features = self.features(X, landmark)
            own = outcomes.loc[features.index].query("time > @landmark")
            wait = own["time"] - landmark
            target = Surv.from_arrays(
                (own["event"] > 0) & (wait <= self.horizon), np.minimum(wait, self.horizon)
            )
            parts[landmark] = features.loc[own.index], target
        if self.stacked:
            features, targets = zip(*parts.values(), strict=True)
            self.fitted_ = dict.fromkeys(
                parts, clone(self.learner).fit(pd.concat(features), np.concatenate(targets))
            )
        else:
            self.fitted_ = {landmark: clone(self.learner).fit(*part) for landmark, part in parts.items()}
        return self

    def predict_risk(self, X, landmark, horizon):
        features = self.features(X, landmark)
        survival = self.fitted_[landmark].predict_survival_function(features, return_array=True)
        return pd.Series(1 - survival[:, -1], index=features.index)


def compare(title, X, y, markers, landmarks, horizon):
    fold = (X["id"].rank(method="dense").to_numpy() - 1) % 5
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    ours, theirs = (
        {"markers": markers, "covariates": "age", "horizon": horizon},
        ([*markers, "age"], landmarks, horizon),
    )
    forest = RandomSurvivalForest(200, min_samples_leaf=15, random_state=0, n_jobs=-1)
    models = {
        "`LandmarkSurvivalPredictor`": LandmarkSurvivalPredictor(**ours),
        "`StackedLandmarkPredictor`": StackedLandmarkPredictor(**ours),
        "Forest, stacked": LastValues(forest, *theirs, stacked=True),
        "Cox, stacked": LastValues(CoxPHSurvivalAnalysis(), *theirs, stacked=True),
        "Cox, per landmark": LastValues(CoxPHSurvivalAnalysis(), *theirs, stacked=False),
    }
    windows = {"landmarks": landmarks, "horizon": horizon, "cv": folds}
    risks = {name: cross_val_predict_risk(model, X, y, **windows) for name, model in models.items()}
    for metric, label, digits in [("brier", "Brier score", 4), ("auc", "AUC", 3)]:
        tables = [
            compare_landmark_risks(risks, X, y, horizon=horizon, metric=metric, reference=reference).loc[
                "mean"
            ]
            for reference in list(models)[:2]
        ]
        print(
            f"\n| {title} | {label} | Less `LandmarkSurvivalPredictor`'s | Less `StackedLandmarkPredictor`'s |"
        )
        print("| --- " * 4 + "|")
        for name in [*models, "Kaplan-Meier"]:
            cells = [f"{tables[0].loc[name, 'score']:.{digits}f}"]
            for table in tables:
                gap = table.loc[name, ["difference", "difference_low", "difference_high"]]
                cells.append(
                    "" if gap.isna().any() else "{} ({} to {})".format(*(f"{v:+.{digits}f}" for v in gap))
                )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    compare("PBC", *load_pbc(return_X_y=True), ["log_bili", "albumin", "log_protime"], range(1, 9), 2)
    with contextlib.suppress(FileNotFoundError):
        icu = pd.read_csv(external("icu_visits.csv.gz"))
        compare(
            "Intensive care",
            icu,
            icu[["event", "event_time"]],
            ["cre", "hct", "mag", "pot", "sod", "wbc"],
            [1, 2],
            7,
        )
