import matplotlib.pyplot as plt
import numpy as np
import pytest
from stand_ins import LastValue, last_value_risks

from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_calibration, landmark_thresholds, subject_outcomes
from visitwise.plots import (
    DecisionCurveDisplay,
    LandmarkCalibrationDisplay,
    LandmarkRocDisplay,
    LandmarkScoreDisplay,
)

X, y = load_pbc(return_X_y=True, competing=True)
AT_5 = {"landmark": 5, "horizon": 3, "cause": 2}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_scores_are_drawn_in_order_of_time_with_one_baseline_in_the_legend():
    options = {"horizon": 3, "cause": 2}
    display = LandmarkScoreDisplay.from_estimator(LastValue(), X, y, landmarks=[5, 2], color="red", **options)
    line = display.lines_["LastValue"]
    np.testing.assert_allclose(line.get_xydata(), [[2, 0.11285162528], [5, 0.11346400442]])
    assert line.get_color() == "red"
    risks = {"flat": last_value_risks(X, [2, 5], slope=0)}
    second = LandmarkScoreDisplay.from_predictions(risks, X, y, ax=display.ax_, **options)
    assert second.figure_ is display.figure_
    assert [text.get_text() for text in second.ax_.get_legend().texts] == [
        "Kaplan-Meier",
        "LastValue",
        "flat",
    ]


def test_the_drawn_roc_curve_encloses_the_auc():
    display = LandmarkRocDisplay.from_estimator(LastValue(), X, y, name="bilirubin", **AT_5)
    false, true = display.line_.get_data()
    assert np.trapezoid(true, false) == pytest.approx(0.76390410947)
    assert display.line_.get_label() == "bilirubin (AUC 0.764)"


def test_the_drawn_calibration_curve_is_the_computed_one_and_fits_the_axes():
    options = {"censoring_formula": "age", "n_bins": 3, **AT_5}
    display = LandmarkCalibrationDisplay.from_estimator(LastValue(), X, y, **options)
    expected = landmark_calibration(subject_outcomes(X, y), last_value_risks(X, [5])[5], X=X, **options)
    np.testing.assert_allclose(display.line_.get_xydata(), expected.curve[["predicted", "observed"]])
    np.testing.assert_allclose(display.ax_.collections[-1].get_offsets(), expected.bins.iloc[:, :2])
    assert display.line_.get_xydata().max() <= display.ax_.get_xlim()[1] <= 1


def test_the_histogram_beneath_the_calibration_curve_weighs_the_risks_of_those_at_risk():
    outcomes = subject_outcomes(X, y)
    at_risk, is_odd = outcomes["time"] > 5, outcomes.index.to_series() % 2 == 1
    risk = (0.1 + 0.3 * is_odd).where(at_risk, 0.9)
    ax = LandmarkCalibrationDisplay.from_predictions(outcomes, risk, sample_weight=1 + is_odd, **AT_5).ax_
    (bars,) = ax.patches
    heights, edges, _ = bars.get_data()
    np.testing.assert_allclose(edges[1:][heights > 0], [0.1, 0.4], atol=0.011)
    low, high = heights[heights > 0]
    assert high / low == pytest.approx(2 * (at_risk & is_odd).sum() / (at_risk & ~is_odd).sum())
    assert bars.get_window_extent().y1 < ax.transData.transform((0, 0))[1]


def test_decision_curves_share_their_two_references_and_the_axes_hold_the_higher():
    options = {"thresholds": [0.4, 0.1, 0.2], "censoring_formula": "age", **AT_5}
    first = DecisionCurveDisplay.from_estimator(LastValue(), X, y, **options)
    outcomes, risk = subject_outcomes(X, y), last_value_risks(X, [5])[5]
    expected = landmark_thresholds(outcomes, risk, X=X, **options).sort_index()
    everyone, nobody, model = first.ax_.lines
    np.testing.assert_allclose(model.get_xydata(), expected["net_benefit"].reset_index())
    np.testing.assert_allclose(everyone.get_ydata(), expected["net_benefit_all"])
    assert set(nobody.get_ydata()) == {0}
    DecisionCurveDisplay.from_predictions(outcomes, risk, thresholds=0.6, name="late", ax=first.ax_, **AT_5)
    legend = [text.get_text() for text in first.ax_.get_legend().texts]
    assert legend == ["Treat all", "Treat none", "LastValue", "late"]
    assert first.ax_.get_ylim()[1] > expected["net_benefit_high"].max()


def test_a_decision_curve_with_nobody_at_risk_is_empty_and_warns():
    with pytest.warns(UserWarning, match="undefined .* at landmark 20"):
        display = DecisionCurveDisplay.from_estimator(LastValue(), X, y, **AT_5 | {"landmark": 20})
    assert np.isnan(display.line_.get_ydata()).all()


@pytest.mark.parametrize("kind", [LandmarkRocDisplay, LandmarkCalibrationDisplay])
def test_a_landmark_with_nobody_at_risk_draws_no_curve_and_warns(kind):
    with pytest.warns(UserWarning, match="undefined .* at landmark 20"):
        display = kind.from_estimator(LastValue(), X, y, **AT_5 | {"landmark": 20})
    assert len(display.line_.get_xdata()) == 0
