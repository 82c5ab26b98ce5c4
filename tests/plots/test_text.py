"""Names, ids and labels are drawn as typed."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import visitwise as vw
from visitwise import plots
from visitwise.datasets import load_pbc, make_sampled_subjects

NAME = "_cost_$ / day_$"
X, y = load_pbc(return_X_y=True)
X = X.assign(
    id=NAME + X["id"].astype(str), label=np.where(X["sex"] == "f", NAME, "other"), **{NAME: X["log_bili"]}
)
WINDOW = {"horizon": 2, "name": NAME}


def predictor():
    return vw.LandmarkSurvivalPredictor([NAME], horizon=2).fit(X, y)


def sampling_ratio():
    rows, outcome = make_sampled_subjects(100, random_state=0)
    model = vw.SequentialOffsetRegressor([NAME], auxiliary_col="z", sampling_ratio="ratio", family="poisson")
    return plots.SamplingRatioDisplay.from_estimator(model, rows.assign(**{NAME: rows["x"]}), outcome)


DISPLAYS = {
    "patient": lambda: plots.PatientDisplay.from_estimator(predictor(), X, subject=NAME + "2"),
    "roc": lambda: plots.LandmarkRocDisplay.from_estimator(predictor(), X, y, landmark=2, **WINDOW),
    "calibration": lambda: plots.LandmarkCalibrationDisplay.from_estimator(
        predictor(), X, y, landmark=2, **WINDOW
    ),
    "decision curve": lambda: plots.DecisionCurveDisplay.from_estimator(
        predictor(), X, y, landmark=2, **WINDOW
    ),
    "scores": lambda: plots.LandmarkScoreDisplay.from_estimator(predictor(), X, y, landmarks=[2], **WINDOW),
    "residuals": lambda: plots.TrajectoryResidualDisplay.from_estimator(predictor().trajectory_, X),
    "visit times": lambda: plots.VisitTimesDisplay.from_data(X),
    "mean curves": lambda: plots.MeanCurvesDisplay.from_estimator(
        vw.IntensityWeightedGLM("time + label", visit_formula="lag(y)").fit(X, X["albumin"]),
        X,
        X["albumin"],
        by="label",
    ),
    "cumulative residuals": lambda: plots.CumulativeResidualsDisplay.from_estimator(
        vw.VisitIntensityModel(f"lag(`{NAME}`)").fit(X), X, n_simulations=2
    ),
    "sampling ratio": sampling_ratio,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", DISPLAYS)
def test_dollars_and_a_leading_underscore_are_drawn_as_typed(name):
    figure = DISPLAYS[name]().figure_
    figure.canvas.draw()
    texts = [text for text in figure.findobj(Text) if NAME in text.get_text() and text.get_visible()]
    plt.close(figure)
    assert texts
    assert not any(text.get_parse_math() for text in texts)
