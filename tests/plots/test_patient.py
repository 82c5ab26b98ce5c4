import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sksurv.tree import SurvivalTree

from visitwise import (
    CarryForward,
    LandmarkSurvivalPredictor,
    StackedLandmarkPredictor,
    TrajectoryModel,
    predict_risk,
)
from visitwise.datasets import load_pbc
from visitwise.plots import PatientDisplay, TrajectoryResidualDisplay

X, y = load_pbc(return_X_y=True)
SETTINGS = {"markers": ["log_bili", "albumin"], "horizon": 2}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(LandmarkSurvivalPredictor(**SETTINGS)),
        StackedLandmarkPredictor(SurvivalTree(max_depth=3), **SETTINGS),
    ],
)
def test_the_patient_display_draws_the_predictions_made_by_the_landmark(model):
    model.fit(X, y)
    _, axes = plt.subplots(3)
    display = PatientDisplay.from_estimator(model, X[::-1], subject=11, landmark=7, ax=axes)
    seen = X[(X["id"] == 11) & (X["time"] <= 7)]
    risk, survival = axes[2].lines[:2]
    assert display.ax_ == list(axes)
    assert_allclose(axes[1].lines[1].get_xydata(), seen[["time", "albumin"]])
    assert_allclose(risk.get_ydata(), model.predict(seen))
    assert_allclose(survival.get_xydata()[-1], [9, 1 - predict_risk(model, X, landmark=7)[11]])
    with pytest.raises(ValueError, match="subject must be one of the ids"):
        PatientDisplay.from_estimator(model, X)


def test_the_residual_display_draws_every_residual_against_its_time_and_gap():
    model = TrajectoryModel(["log_bili"]).fit(X)
    by_time, by_gap, _ = TrajectoryResidualDisplay.from_estimator(model, X).ax_
    assert_allclose(
        np.sort(by_time.collections[0].get_offsets()[:, 1]), np.sort(model.residuals(X)["log_bili"])
    )
    assert_allclose(
        by_gap.collections[0].get_offsets()[:, 0], np.sort(X.groupby("id")["time"].diff().dropna())
    )
    with pytest.raises(ValueError, match="no variance"):
        TrajectoryResidualDisplay.from_estimator(model.set_params(process=CarryForward()).fit(X), X)
