import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from visit_cohorts import lagged_cohort

from visitwise import IntensityWeightedGLM
from visitwise.plots import (
    CumulativeResidualsDisplay,
    IrregularityDisplay,
    MeanCurvesDisplay,
    VisitTimesDisplay,
    WeightsDisplay,
)

X, Y = lagged_cohort(100)
Y = Y["a"]
MODEL = IntensityWeightedGLM("arm + time", visit_formula="arm + lag(y)", end_of_followup=6).fit(X, Y)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_line_shows_its_subjects_visits():
    display = VisitTimesDisplay.from_data(X, Y, n_subjects=10, end_of_followup=6)
    marks = display.ax_.collections[1].get_offsets()
    for line, subject in enumerate(display.followup.index):
        assert_allclose(marks[marks[:, 1] == line, 0], X["time"][(X["id"] == subject) & Y.notna()])
    assert (marks[:, 1] == 9).sum() == X["id"].value_counts().max()


@pytest.mark.parametrize("planned", [None, [1, 2, 3, 4]])
def test_repeated_measures_have_no_irregularity(planned):
    regular = pd.DataFrame({"id": np.repeat(np.arange(30), 5), "time": np.tile(np.arange(5), 30)})
    display = IrregularityDisplay.from_data(regular, planned_times=planned, end_of_followup=5)
    assert display.auc == 0
    assert display.shares["one"].max() == 1


def test_poisson_visits_have_an_area_of_a_quarter():
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"id": rng.integers(2000, size=20_000), "time": rng.random(20_000) ** 2})
    display = IrregularityDisplay.from_data(visits, end_of_followup=1)
    assert_allclose(display.shares["none"], np.exp(-display.shares.index), atol=0.01)
    assert abs(display.auc - 0.25) < 0.01


def test_the_weights_shown_are_those_of_a_pipelines_last_step():
    rename = FunctionTransformer(lambda rows: rows.rename(columns={"group": "arm"}))
    display = WeightsDisplay.from_estimator(
        make_pipeline(rename, MODEL), X.rename(columns={"arm": "group"}), Y
    )
    expected = np.c_[X["time"], MODEL.weights(X, Y).weights][Y.notna()]
    assert_allclose(display.ax_[0].collections[0].get_offsets(), expected)


def test_mean_curves_are_the_two_fits():
    display = MeanCurvesDisplay.from_estimator(
        MODEL, X.sample(frac=1, random_state=0), Y.sample(frac=1, random_state=0), by="arm", times=[1, 4]
    )
    grid = pd.DataFrame({"id": range(4), "time": [1, 1, 4, 4], "arm": [0, 1, 0, 1]})
    assert_allclose(display.weighted.to_numpy().ravel(), MODEL.predict(grid))
    assert_allclose(
        display.unweighted.to_numpy().ravel(), IntensityWeightedGLM("arm + time").fit(X, Y).predict(grid)
    )
    assert [line.get_label() for line in display.ax_.lines[:2]] == [
        "Weighted, arm = 0",
        "Unweighted, arm = 0",
    ]


def test_each_check_has_a_panel_with_the_observed_curve_on_top():
    display = CumulativeResidualsDisplay.from_estimator(MODEL, X, Y, n_simulations=3, random_state=0)
    assert len(display.ax_) == 4
    for panel, curve in zip(display.ax_, display.curves.values(), strict=True):
        assert_allclose(panel.lines[3].get_ydata(), curve["observed"])
