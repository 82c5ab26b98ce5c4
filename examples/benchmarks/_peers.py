"""The landmark models that people build by hand: a learner on last values or on summaries, stacked over landmarks."""

import lightgbm
import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import CensoringDistributionEstimator
from sksurv.util import Surv

from visitwise.metrics import subject_outcomes


class Peer:
    """It learns at the very landmarks at which it is scored."""

    def __init__(self, settings, *, summaries):
        self.settings = settings
        self.summaries = summaries

    def features(self, X, landmark):
        markers = self.settings["markers"]
        subjects = X[X["time"] <= landmark].sort_values("time").groupby("id")
        last = subjects[markers + self.settings["base"]].last()
        features = pd.get_dummies(last, dtype=float).assign(landmark=landmark)
        if not self.summaries:
            return features
        history = subjects[markers].agg(["mean", "min", "max", "std", "count"])
        history.columns = history.columns.map(" ".join)
        change = (last[markers] - subjects[markers].first()).add_suffix(" change")
        return features.join([history, change, landmark - subjects["time"].max()])

    def fit(self, X, y):
        outcomes = subject_outcomes(X, y)
        features, followup = [], []
        for landmark in self.settings["landmarks"]:
            own = self.features(X, landmark)
            followed = outcomes.loc[own.index].query("time > @landmark")
            features.append(own.loc[followed.index])
            followup.append(followed.assign(wait=followed["time"] - landmark, landmark=landmark))
        features = pd.concat(features)
        followup = pd.concat(followup)
        within = followup["wait"] <= self.settings["horizon"]
        followup["case"] = within & (followup["event"] == self.settings.get("cause", 1))
        self.columns = features.columns
        self.learn(features, followup)
        return self

    def predict_risk(self, X, landmark):
        features = self.features(X, landmark).reindex(columns=self.columns, fill_value=0)
        return pd.Series(self.risks(features), features.index)


class Cox(Peer):
    """scikit-survival's Cox model of the cause's hazard, with medians for missing values."""

    def learn(self, features, followup):
        self.medians = features.median().fillna(0)
        self.scaler = StandardScaler().fit(features.fillna(self.medians))
        y = Surv.from_arrays(followup["case"], np.minimum(followup["wait"], self.settings["horizon"]))
        self.cox = CoxPHSurvivalAnalysis(alpha=50 if self.summaries else 1).fit(self.standard(features), y)

    def standard(self, features):
        return self.scaler.transform(features.fillna(self.medians))

    def risks(self, features):
        return 1 - self.cox.baseline_survival_.y[-1] ** np.exp(self.cox.predict(self.standard(features)))


class LightGBM(Peer):
    """A classifier of the event by the horizon, under censoring weights: the mean of five fits that stop early."""

    def learn(self, features, followup):
        weights = censoring_weights(followup, self.settings["horizon"])
        known = weights > 0
        data = lightgbm.Dataset(
            features.to_numpy(float)[known], followup["case"][known], weight=weights[known]
        )
        settings = {
            "objective": "binary",
            "learning_rate": 0.05,
            "feature_fraction": 0.3,
            "num_leaves": 31 if known.sum() > 10_000 else 7,
            "num_threads": 1,
            "verbose": -1,
        }
        folds = list(GroupKFold(5).split(features[known], groups=features.index[known]))
        stopping = lightgbm.early_stopping(50, verbose=False)
        fitted = lightgbm.cv(settings, data, 1000, folds, callbacks=[stopping], return_cvbooster=True)
        self.boosters = fitted["cvbooster"]

    def risks(self, features):
        values = features.to_numpy(float)
        return np.mean(
            self.boosters.predict(values, num_iteration=self.boosters.best_iteration, num_threads=1), axis=0
        )


def censoring_weights(followup, horizon):
    """Give 1 over the chance of being uncensored, at each landmark, to the rows whose outcome is known."""
    weights = np.zeros(len(followup))
    for rows in followup.groupby("landmark").indices.values():
        wait = followup["wait"].to_numpy()[rows]
        known = (followup["event"].to_numpy()[rows] > 0) | (wait >= horizon)
        wait = np.minimum(wait, horizon)
        censoring = CensoringDistributionEstimator().fit(Surv.from_arrays(known, wait))
        weights[rows[known]] = 1 / censoring.predict_proba(wait[known] * (1 - 1e-9))
    return weights
