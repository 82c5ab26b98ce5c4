"""Cross-validated accuracy of the three predictors beside landmark models of the last values, with paired intervals.

The seven cohorts and the intensive-care stays are found by VISITWISE_COHORTS. "pbc", the bundled cohort, needs nothing.
"""

import argparse
import warnings
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from _cohorts import Cohort, load, names
from sklearn.base import BaseEstimator, clone
from sklearn.metrics import average_precision_score, brier_score_loss, roc_auc_score
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from visitwise import AutoLandmarkPredictor, LandmarkSurvivalPredictor, StackedLandmarkPredictor
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, landmark_calibration, subject_outcomes
from visitwise.survival._data.training import Training
from visitwise.survival.auto import _ensemble, _features

BASE_LEARNERS = ["simple", "smooth", "trees"]
AUTO = "`AutoLandmarkPredictor`"


class LastValues(BaseEstimator):
    """The usual landmark model: a scikit-survival learner of the cause's hazard on the last values, stacked."""

    def __init__(self, learner, settings):
        self.learner, self.settings = learner, settings

    def features(self, X, landmark):
        last = (
            X[X["time"] <= landmark]
            .sort_values("time")
            .groupby("id")[self.settings["markers"] + self.settings["base"]]
            .last()
        )
        return pd.get_dummies(last, dtype=float).assign(landmark=landmark)

    def fit(self, X, y):
        outcomes, horizon, parts = subject_outcomes(X, y), self.settings["horizon"], []
        for landmark in self.settings["landmarks"]:
            features = self.features(X, landmark)
            own = outcomes.loc[features.index].query("time > @landmark")
            event, wait = own["event"] == self.settings.get("cause", 1), own["time"] - landmark
            parts.append(
                (
                    features.loc[own.index],
                    Surv.from_arrays(event & (wait <= horizon), np.minimum(wait, horizon)),
                )
            )
        features = pd.concat([part for part, _ in parts])
        self.medians_ = features.median()
        self.fitted_ = clone(self.learner).fit(
            features.fillna(self.medians_), np.concatenate([part for _, part in parts])
        )
        return self

    def predict_risk(self, X, landmark):
        features = (
            self.features(X, landmark)
            .reindex(columns=self.medians_.index, fill_value=0)
            .fillna(self.medians_)
        )
        return pd.Series(
            1 - self.fitted_.predict_survival_function(features, return_array=True)[:, -1], features.index
        )


def remembered(function):
    """Give the first result to every later call."""
    results = []
    return lambda *given, **options: (
        results[0] if results else results.append(function(*given, **options)) or results[0]
    )


def with_parts_left_out(model, X, y):
    """Yield the fitted predictor, and then its fits without each learner and without the filter's features."""
    weights, learners, fit_learners = _ensemble._learner_weights, {}, _ensemble._fit_learners

    def learners_of(stack, sample, *others):
        key = stack.features.shape, sample.n_events
        return (
            learners[key]
            if key in learners
            else learners.setdefault(key, fit_learners(stack, sample, *others))
        )

    def without_filter(self, *where, at=_features.Features.at):
        return at(self, *where) * ~np.isin(self.layout.kinds, _features._OF_FILTER)

    first_stage = mock.patch.object(Training, "fit_trajectories", remembered(Training.fit_trajectories))
    with first_stage, mock.patch.object(_ensemble, "_fit_learners", learners_of):
        yield AUTO, clone(model).fit(X, y)
        for k, name in enumerate(BASE_LEARNERS):
            kept = np.arange(3) != k
            with mock.patch.object(
                _ensemble, "_learner_weights", lambda n, kept=kept: weights(n) * kept / (weights(n) @ kept)
            ):
                yield f"without the {name} learner", clone(model).fit(X, y)
        with mock.patch.object(_features.Features, "at", without_filter):
            yield "without the filter's features", clone(model).fit(X, y)


def one_fold(cohort, train, test, parts):
    """Give each model's risks for a fold, by id and landmark."""
    warnings.simplefilter("ignore")
    settings, y = cohort.settings, cohort.y.iloc[train]
    ours = {"markers": settings["markers"], "covariates": settings["base"]}
    ours |= {name: settings.get(name) for name in ("horizon", "cause", "entry")}
    others = {
        "`StackedLandmarkPredictor`": StackedLandmarkPredictor(**ours),
        "`LandmarkSurvivalPredictor`": LandmarkSurvivalPredictor(**ours),
        "Cox on last values": LastValues(CoxPHSurvivalAnalysis(alpha=1e-3), settings),
    }
    if cohort.X["id"].nunique() < 5000:  # its memory grows with the rows times the event times
        others["Forest on last values"] = LastValues(
            RandomSurvivalForest(200, min_samples_leaf=15, random_state=0), settings
        )

    def risks(model, X):
        return pd.DataFrame(
            {at: model.predict_risk(X.iloc[test], landmark=at) for at in settings["landmarks"]}
        )

    auto, X, complete = AutoLandmarkPredictor(**ours), cohort.X.iloc[train], cohort.complete
    found = {
        name: risks(model, cohort.X)
        for name, model in (with_parts_left_out(auto, X, y) if parts else [(AUTO, auto.fit(X, y))])
    }
    return found | {
        name: risks(model.fit(complete.iloc[train], y), complete) for name, model in others.items()
    }


def bundled():
    X, y = load_pbc(return_X_y=True)
    settings = {
        "markers": ["log_bili", "albumin", "log_protime"],
        "base": ["age"],
        "landmarks": range(1, 9),
        "horizon": 2,
    }
    return Cohort(X, pd.DataFrame(y), (X["id"].rank(method="dense").to_numpy() - 1) % 5, settings)


def judge(cohort, parts, n_jobs):
    """Give a row for each model, and the calibration of the first."""
    folds = joblib.Parallel(n_jobs)(joblib.delayed(one_fold)(cohort, *fold, parts) for fold in cohort.folds)
    risks = {name: pd.concat([fold[name] for fold in folds]).sort_index() for name in folds[0]}
    X, y, window = cohort.X, cohort.y, {name: cohort.settings.get(name) for name in ("horizon", "cause")}
    brier, auc = (
        compare_landmark_risks(risks, X, y, metric=name, reference=AUTO, **window).loc["mean"]
        for name in ("brier", "auc")
    )
    # The peers' published skill is against a Kaplan-Meier risk that is out of fold too.
    null = (
        cohort.settings.get("peers", {})
        .get("kaplan_meier", {})
        .get("brier", brier.loc["Kaplan-Meier", "score"])
    )
    gaps = (
        -100
        / null
        * brier[["difference", "difference_high", "difference_low"]].set_axis(["gap", "low", "high"], axis=1)
    )
    table = gaps.assign(skill=100 * (1 - brier["score"] / null), brier=brier["score"], auc=auc["score"]).loc[
        list(risks)
    ]
    outcomes = subject_outcomes(X, y)
    fits = [
        landmark_calibration(outcomes, risk.dropna(), landmark=at, **window)
        for at, risk in risks[AUTO].items()
    ]
    slopes = np.average([fit.slope for fit in fits], weights=[fit.slope_se**-2 for fit in fits])
    return table, (np.mean([fit.predicted for fit in fits]), np.mean([fit.observed for fit in fits]), slopes)


def intensive_care(parts):
    train, test = load("icu2012_a"), load("icu2012_b")
    model = AutoLandmarkPredictor(horizon=7200, landmarks=[48], cause=1)
    died = subject_outcomes(test.X, test.y)["event"] == 1
    print(
        "\n| Fitted on set A, scored on set B | AUROC | Average precision | Brier score |\n| --- | --- | --- | --- |"
    )
    for name, fitted in (
        with_parts_left_out(model, train.X, train.y) if parts else [(AUTO, model.fit(train.X, train.y))]
    ):
        risk = fitted.predict_risk(test.X, landmark=48)
        scores = [
            score(died[risk.index], risk)
            for score in (roc_auc_score, average_precision_score, brier_score_loss)
        ]
        print(f"| {name} | {scores[0]:.3f} | {scores[1]:.3f} | {scores[2]:.4f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="*", help='by default the seven and "icu"')
    parser.add_argument(
        "--parts", action="store_true", help="also leave out each part of AutoLandmarkPredictor"
    )
    parser.add_argument("--jobs", type=int, default=1, help="folds to fit at once")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen, skills = options.cohorts or [*names(), "icu"], {}
    for name in [name for name in chosen if name != "icu"]:
        table, (predicted, observed, slope) = judge(
            bundled() if name == "pbc" else load(name), options.parts, options.jobs
        )
        print(f"\n| `{name}` | Brier score | AUC | Skill | Difference from {AUTO} |\n" + "| --- " * 5 + "|")
        for model, row in table.iterrows():
            gap = "" if model == AUTO else f"{row['gap']:+.1f} ({row['low']:+.1f} to {row['high']:+.1f})"
            print(f"| {model} | {row['brier']:.4f} | {row['auc']:.3f} | {row['skill']:.1f} | {gap} |")
        print(
            f"\nMean risk {predicted:.3f}, observed {observed:.3f}; calibration slope {slope:.2f}.",
            flush=True,
        )
        skills[name] = table["skill"]
    if len(skills) > 1:
        print("\nMean skill:", pd.DataFrame(skills).mean(axis=1, skipna=False).dropna().round(1).to_dict())
    if "icu" in chosen:
        intensive_care(options.parts)


if __name__ == "__main__":
    main()
