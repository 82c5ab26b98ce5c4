"""Times that differ by rounding or by single precision are the same time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from visitwise import (
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    TrajectoryModel,
    VisitIntensityModel,
    predict_risk,
)
from visitwise._numerics.times import merge_ties, precision, snap
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_report

pytestmark = pytest.mark.filterwarnings("error")
YEAR = 365.25
SPELLINGS = {
    "exact": lambda days: days / YEAR,
    "product": lambda days: days * (1 / YEAR),
    "difference": lambda days: (days / YEAR + 70.3) - 70.3,
    "single": lambda days: (days / YEAR).astype("f4"),
    "widened": lambda days: (days.astype("f4") / np.float32(YEAR)).astype(float),
    "written": lambda days: (days / YEAR).astype("f4").astype(str).astype(float),
}


def cohort(visits, outcomes):
    """Has labs on the day of death, which are far off, and visits and events on the landmark and its horizon."""
    rng = np.random.default_rng(0)
    end, died = 50 * rng.integers(3, 30, 200), rng.random(200) < 0.5
    subject, step = np.nonzero(
        (50 * np.arange(30) <= end[:, None]) & (rng.random((200, 30)) < 0.5) | (np.arange(30) == 0)
    )
    marker = rng.normal(size=len(step)) + died[subject] * (0.5 + 3 * (50 * step == end[subject]))
    X = pd.DataFrame({"id": subject, "time": SPELLINGS[visits](50 * step), "m": marker})
    return X, pd.DataFrame({"event": died[subject], "time": SPELLINGS[outcomes](end[subject])})


def results(X, y, method):
    window = {"landmarks": [200 / YEAR, 450 / YEAR], "horizon": 300 / YEAR}
    model = LandmarkSurvivalPredictor(["m"], process=CarryForward(), method=method, **window).fit(X, y)
    return [
        model.summary()[["coef", "se"]],
        model.score(X, y),
        predict_risk(model, X, y=y, landmark=350 / YEAR),
        landmark_report(model, X, y, censoring_formula="m", **window).drop(columns="integrated_brier"),
    ]


@pytest.mark.parametrize("method", ["landmark", "partial-likelihood"])
@pytest.mark.parametrize("spelling", list(SPELLINGS)[1:])
def test_fits_risks_and_scores_are_those_of_the_exact_table(method, spelling):
    exact = results(*cohort("exact", "exact"), method)
    for sides in [(spelling, "exact"), ("exact", spelling), (spelling, spelling)]:
        for found, expected in zip(results(*cohort(*sides), method), exact, strict=True):
            assert_allclose(found, expected, rtol=1e-6, err_msg=str(sides))


def test_a_forecast_uses_the_visit_at_its_own_time():
    model = TrajectoryModel(["m"], process=CarryForward()).fit(cohort("exact", "exact")[0])
    visits = pd.DataFrame({"id": 1, "time": 0.1 * np.arange(4), "m": [0, 0, 0, 3.0]})
    assert model.forecast(visits, [0.3, 1], landmark=0.3)[0]["m"].tolist() == pytest.approx([3, 3])


def test_planned_visits_are_tied_across_subjects():
    X, _ = cohort("exact", "exact")
    mixed = X.assign(time=np.where(X["id"] % 2, cohort("difference", "exact")[0]["time"], X["time"]))
    model = VisitIntensityModel("lag(m)", ties="efron", end_of_followup=5)
    assert_allclose(model.fit(mixed).coef_, model.fit(X).coef_, rtol=1e-9)


def test_times_that_really_differ_stay_apart():
    seconds, fine = 1.7e9 + np.arange(5.0), 1 + 1e-9 * np.pi * np.arange(5)
    for times in (seconds, fine):
        assert_array_equal(merge_ties(times), times)
        assert_array_equal(snap(times, times[2], precision(times)), times)


@pytest.mark.parametrize("process", [CarryForward(), Brownian()], ids=repr)
def test_a_first_visit_at_zero_but_for_rounding_is_seen_by_landmark_zero(process):
    X, y = load_pbc(return_X_y=True)
    model = LandmarkSurvivalPredictor(["log_bili"], process=process, horizon=2).fit(X, y)
    rounded = X.assign(time=np.where((X["id"] % 2 == 1) & (X["time"] == 0), 0.1 + 0.2 - 0.3, X["time"]))
    expected = model.predict_risk(X, landmark=0)
    assert len(expected) == X["id"].nunique()
    for found in (model.predict_risk(rounded, landmark=0), predict_risk(model, rounded, y=y, landmark=0)):
        pd.testing.assert_series_equal(found, expected, rtol=1e-9)
    pd.testing.assert_frame_equal(
        *(landmark_report(model, own, y, landmarks=[0], horizon=2) for own in (rounded, X))
    )
