"""Out-of-fold accuracy of the default settings on real cohorts."""

import numpy as np
import pandas as pd
import pytest

from visitwise import AutoLandmarkPredictor, LandmarkSurvivalPredictor, StackedLandmarkPredictor
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks
from visitwise.model_selection import cross_val_predict_risk


def brier_and_auc(predictor, X, y, markers, landmarks, horizon):
    fold = (X["id"].rank(method="dense").to_numpy() - 1) % 5
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(5)]
    model = predictor(markers=markers, covariates="age", horizon=horizon)
    risks = cross_val_predict_risk(model, X, y, landmarks=landmarks, horizon=horizon, cv=folds)
    tables = [compare_landmark_risks(risks, X, y, horizon=horizon, metric=name) for name in ("brier", "auc")]
    return [table.loc[("mean", "model"), "score"] for table in tables]


# The best peers have a Brier score of 0.1034, with an AUC of 0.829, and an AUC of 0.850, with 0.1073.
@pytest.mark.parametrize(
    ("predictor", "most_brier", "least_auc"),
    [
        (LandmarkSurvivalPredictor, 0.1005, 0.85),
        (StackedLandmarkPredictor, 0.1034, 0.85),
        (
            AutoLandmarkPredictor,
            0.1034,
            0.834,
        ),  # its AUC only equals JMbayes2's, and beats Cox's on last values
    ],
)
def test_the_defaults_beat_the_best_peers_on_pbc(predictor, most_brier, least_auc):
    markers = ["log_bili", "albumin", "log_protime"]
    brier, auc = brier_and_auc(predictor, *load_pbc(return_X_y=True), markers, range(1, 9), 2)
    assert brier <= most_brier
    assert auc >= least_auc


def test_the_default_learner_beats_the_best_peer_in_intensive_care(external_data):
    X = pd.read_csv(external_data / "icu_visits.csv.gz")
    markers = ["cre", "hct", "mag", "pot", "sod", "wbc"]
    brier, auc = brier_and_auc(StackedLandmarkPredictor, X, X[["event", "event_time"]], markers, [1, 2], 7)
    assert brier <= 0.0638
    assert auc >= 0.695
