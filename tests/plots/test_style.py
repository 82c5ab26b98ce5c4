"""What all displays share: legends clear of the data, colours, and the unit of time."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import visitwise as vw
from visitwise import plots
from visitwise.datasets import load_cgd, load_pbc, load_phenobarb
from visitwise.plots._axes import color

X, y = load_pbc(return_X_y=True)
INFANTS, LEVEL = load_phenobarb(return_X_y=True)
GAPS = load_cgd(return_X_y=True)
STATES = pd.DataFrame({"well": [1, 0.7], "ill": [0, 0.3]}, pd.Index([3, 5], name="time"))
for table in (X, INFANTS, GAPS[0], STATES):
    table.attrs["units"] = {"time": "weeks"}
MODEL = vw.LandmarkSurvivalPredictor(["log_bili", "albumin"], horizon=2).fit(X, y)
WEIGHTED = vw.IntensityWeightedGLM("time", visit_formula="lag(y)", end_of_followup=390).fit(INFANTS, LEVEL)


def curve(kind, **options):
    window = {"landmarks": [1, 3]} if kind is plots.LandmarkScoreDisplay else {"landmark": 3}
    return kind.from_estimator(MODEL, X, y, horizon=2, **window, **options)


CURVES = [
    plots.LandmarkScoreDisplay,
    plots.LandmarkCalibrationDisplay,
    plots.LandmarkRocDisplay,
    plots.DecisionCurveDisplay,
]
DISPLAYS = {
    "scores": lambda: curve(CURVES[0], ax=curve(CURVES[0]).ax_),
    "calibration": lambda: curve(CURVES[1], ax=curve(CURVES[1]).ax_),
    "roc": lambda: curve(CURVES[2], ax=curve(CURVES[2]).ax_),
    "decisions": lambda: curve(CURVES[3], ax=curve(CURVES[3]).ax_),
    "irregularity": lambda: plots.IrregularityDisplay.from_data(INFANTS, LEVEL),
    "patient": lambda: plots.PatientDisplay.from_estimator(MODEL, X, subject=4),
    "states": lambda: plots.StateProbabilityDisplay(STATES).plot(),
    "gaps": lambda: plots.GapResidualDisplay.from_estimator(vw.GapTimeRegressor("treated").fit(*GAPS), *GAPS),
    "means": lambda: plots.MeanCurvesDisplay.from_estimator(
        WEIGHTED, INFANTS, LEVEL, times=[9, 99], by="apgar"
    ),
    "visits": lambda: plots.VisitTimesDisplay.from_data(INFANTS, LEVEL),
    "weights": lambda: plots.WeightsDisplay.from_estimator(WEIGHTED, INFANTS, LEVEL),
    "sums": lambda: plots.CumulativeResidualsDisplay.from_estimator(
        WEIGHTED, INFANTS, LEVEL, n_simulations=2
    ),
    # This table has lost its units, which the model still knows.
    "residuals": lambda: plots.TrajectoryResidualDisplay.from_estimator(MODEL, pd.DataFrame(X.to_dict())),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", list(DISPLAYS)[:9])
def test_a_legend_is_within_the_figure_and_covers_nothing(name):
    figure = DISPLAYS[name]().figure_
    figure.canvas.draw()
    figure.set_layout_engine("none")
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    boxes = [legend.get_window_extent().padded(-3) for legend in legends]
    for legend in legends:
        legend.set_visible(False)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    assert boxes
    for box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert (pixels[int(box.y0) : int(box.y1), int(box.x0) : int(box.x1)] == 255).all()


@pytest.mark.parametrize("name", ["scores", *list(DISPLAYS)[5:]])
def test_an_axis_of_time_has_its_unit(name):
    assert any(ax.get_xlabel().endswith("(weeks)") for ax in DISPLAYS[name]().figure_.axes)


def test_a_figure_without_a_layout_does_not_cut_off_the_legend():
    figure, ax = plt.subplots()
    curve(plots.LandmarkRocDisplay, ax=ax)
    figure.canvas.draw()
    assert all(ax.bbox.contains(*corner) for corner in ax.get_legend().get_window_extent().corners())


def test_six_colours_stay_apart_without_red_or_green_cones():
    # Projections of linear RGB onto what each eye can tell apart.
    protan = [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]]
    deutan = [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]]

    def least_distance(colors):
        linear = np.array([to_rgb(own) for own in colors]) ** 2.2
        seen = [np.clip(linear @ np.transpose(eye), 0, 1) ** (1 / 2.2) for eye in (protan, deutan)]
        return min(np.linalg.norm(a - b) for own in seen for a, b in combinations(own, 2))

    assert least_distance(f"C{k}" for k in range(6)) < 0.15 < least_distance(map(color, range(6)))


@pytest.mark.parametrize("kind", CURVES)
def test_models_differ_in_colour_and_dashes_unless_the_user_chooses(kind):
    def drawn(**options):
        display = curve(kind, name="own", **options)
        line = display.lines_["own"] if kind is plots.LandmarkScoreDisplay else display.line_
        return line.get_color(), line.get_linestyle()

    settings, (_, ax) = dict(plt.rcParams), plt.subplots()
    assert [drawn(ax=ax), drawn(ax=ax)] == [(color(0), "-"), (color(1), "--")]
    assert drawn(ax=ax, ls="-") == (color(2), "-")
    assert drawn(ax=ax, c="tab:orange") == ("tab:orange", "-")
    assert drawn(ax=ax, color=np.array(to_rgb("C1")))[1] == "-"
    assert dict(plt.rcParams) == settings
    ax.set_prop_cycle(color=["navy"])
    assert drawn(ax=ax) == ("navy", "-")
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["teal", "gold"])}):
        assert to_rgb(drawn()[0]) == to_rgb("teal")
        assert to_rgb(color(1)) == to_rgb("gold")
