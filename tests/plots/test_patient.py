import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sksurv.tree import SurvivalTree

from visitwise import (
    CarryForward,
    LandmarkSurvivalPredictor,
    MultiScale,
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
    risk, ahead = axes[2].lines[:2]
    assert display.ax_ == list(axes)
    assert_allclose(axes[1].lines[1].get_xydata(), seen[["time", "albumin"]])
    assert_allclose(risk.get_ydata(), model.predict(seen))
    at_landmark = predict_risk(model, X, landmark=7)[11]
    assert_allclose(ahead.get_xydata()[-1], [9, at_landmark])
    assert_allclose(display.curve["survival"].iloc[-1], 1 - at_landmark)
    with pytest.raises(ValueError, match="subject must be one of the ids"):
        PatientDisplay.from_estimator(model, X)


@pytest.mark.parametrize(
    "model",
    [
        LandmarkSurvivalPredictor(**SETTINGS, cause=2),
        StackedLandmarkPredictor(SurvivalTree(max_depth=2), **SETTINGS, cause=2),
    ],
)
def test_the_drawn_risk_leaves_out_competing_events(model):
    model.fit(*load_pbc(return_X_y=True, competing=True))
    display = PatientDisplay.from_estimator(model, X, subject=11, landmark=7)
    drawn = display.ax_[-1].lines[1].get_ydata()[-1]
    assert drawn == pytest.approx(predict_risk(model, X, landmark=7)[11])
    assert drawn < 1 - display.curve["survival"].iloc[-1] - 0.01


def test_axes_grow_to_hold_a_second_patient():
    model = LandmarkSurvivalPredictor(**SETTINGS).fit(X, y)
    axes = PatientDisplay.from_estimator(model, X, subject=6).ax_
    sicker = PatientDisplay.from_estimator(model, X, subject=1, ax=axes)
    assert axes[0].get_ylim()[1] > sicker.measured["log_bili"].max()
    assert axes[-1].get_ylim()[1] > sicker.risk.max()


def test_a_marker_of_labels_has_them_on_its_axis():
    grades = ["none", "$mild$", "resistant"]
    table = X.assign(
        ascites=X["ascites"].map({0: "no", 1: "yes"}),
        hepato=X["hepato"].astype("boolean"),
        edema=pd.Categorical.from_codes((2 * X["edema"]).astype(int), grades, ordered=True),
    )
    labels = {"ascites": ["no", "yes"], "hepato": ["False", "True"], "edema": grades}
    model = LandmarkSurvivalPredictor([*labels, "albumin"], process=MultiScale(), horizon=2).fit(table, y)
    display = PatientDisplay.from_estimator(model, table, subject=2)
    for panel, (marker, expected) in zip(display.ax_, labels.items(), strict=False):
        ticks = {tick.get_position()[1]: tick.get_text() for tick in panel.get_yticklabels()}
        assert list(ticks.values()) == expected
        drawn = [ticks[position] for position in panel.lines[1].get_ydata()]
        assert drawn == table.loc[X["id"] == 2, marker].astype(str).tolist()
        assert bool(panel.collections) == (marker == "edema")
    assert not display.ax_[2].get_yticklabels()[1].get_parse_math()
    assert display.ax_[3].get_ylim()[0] > 0  # numbers keep their own axis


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
