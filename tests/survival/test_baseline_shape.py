"""A hazard whose shape changes with the landmark is followed, or named; one that keeps its shape is left alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.linear_model import CoxPHSurvivalAnalysis

from visitwise import AutoLandmarkPredictor, CarryForward, LandmarkSurvivalPredictor, StackedLandmarkPredictor
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._prediction.baseline_shape import EventTable
from visitwise.survival._prediction.landmark_factors import LandmarkFactors

pytestmark = pytest.mark.filterwarnings("error")
WINDOWS = {"horizon": 2, "landmarks": [0, 1, 2, 3]}
MARKER = {"markers": ["m"], "process": CarryForward(), **WINDOWS}
FOLLOWING = {
    "auto": AutoLandmarkPredictor(**WINDOWS),
    "fast": AutoLandmarkPredictor(preset="fast", **WINDOWS),
    "stacked": StackedLandmarkPredictor(**MARKER),
    "strata": LandmarkSurvivalPredictor(**MARKER, strata="landmark"),
}


def operated(n, seed, early=0.2, competing=False):
    """Some die within five weeks of an operation at time 0. Give the table, the outcomes and the uncensored times."""
    rng = np.random.default_rng(seed)
    m = rng.normal(size=n)
    time = np.where(
        rng.random(n) < early * np.exp(0.3 * m), rng.uniform(0, 0.1, n), rng.exponential(12 * np.exp(-m / 2))
    )
    cause = 1 + (competing & (rng.random(n) < 0.3) & (time > 0.1))
    end = rng.uniform(1, 12, n)
    y = pd.DataFrame({"event": cause * (time < end), "time": np.minimum(time, end)})
    return (
        pd.DataFrame({"id": range(n), "time": 0.0, "m": m}),
        y,
        pd.DataFrame({"event": cause, "time": time}),
    )


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("name", FOLLOWING)
def test_the_mean_curve_at_each_landmark_is_the_true_one(name, competing):
    model = clone(FOLLOWING[name]).set_params(cause=1).fit(*operated(3000, 0, competing=competing)[:2])
    X, _, truth = operated(5000, 1, competing=competing)
    for landmark in (0, 1, 3):
        left = truth[truth["time"] > landmark]
        for horizon in (0.05, 0.25, 2):
            share = ((left["event"] == 1) & (left["time"] <= landmark + horizon)).mean()
            risk = model.predict_risk(X, y=truth, landmark=landmark, horizon=horizon).mean()
            # Three standard errors of the two samples' shares, the first of which is censored.
            assert abs(risk - share) < 3 * np.sqrt(share * (1 - share) * (1 / 1500 + 1 / len(left)))


@pytest.mark.parametrize(
    "model",
    [LandmarkSurvivalPredictor(**MARKER), StackedLandmarkPredictor(CoxPHSurvivalAnalysis(1.0), **MARKER)],
)
def test_a_model_with_one_baseline_says_where_it_is_off(model):
    with pytest.warns(UserWarning, match=r"shape changes.*at landmark \d .*strata='landmark'"):
        model.fit(*operated(1500, 0)[:2])


def test_the_factors_do_not_depend_on_order_ids_or_units():
    X, y, _ = operated(800, 0)
    order = np.random.default_rng(0).permutation(len(X))
    other = X.assign(id=-X["id"]).iloc[order], y.assign(time=12 * y["time"]).iloc[order]
    model = clone(FOLLOWING["stacked"]).fit(X, y)
    months = clone(model).set_params(horizon=24, landmarks=[0, 12, 24, 36]).fit(*other)
    assert model._fit_record.landmark_factors is not None
    assert_allclose(months.predict(other[0]), model.predict(X)[order], rtol=1e-6)


def test_the_shares_still_tell_the_risks_apart():
    X, y, _ = operated(800, 0)
    model = clone(FOLLOWING["auto"]).fit(X, y)
    shares, risks = model.explain(X, landmark=0), model.predict_risk(X, landmark=0)
    assert shares["base risk"].std() < risks.std() / 4


@pytest.mark.parametrize("step", [0, 0.5], ids=["continuous", "tied"])
def test_one_shape_is_hardly_ever_rejected(step):
    """The level drifts, the weights vary, and late landmarks are followed for less."""
    found = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        origin = np.repeat(np.arange(6.0), 300)
        time = 5 * rng.weibull(0.6, len(origin)) * np.exp(origin / 6)
        time = np.ceil(time / step) * step if step else time
        end = np.minimum(rng.uniform(0, 9 - origin), 2)
        stack = Intervals(np.arange(len(time)), origin, 0 * time, np.minimum(time, end), 1 * (time <= end))
        found += EventTable.of(stack, rng.uniform(0.5, 3, len(time)), 1).changed[0]
    assert found <= 2


def test_each_piece_of_the_hazard_gets_its_own_factor():
    factors = LandmarkFactors(
        np.array([0.0, 2.0]), np.log([[[4.0, 1.0], [1.0, 9.0]]]), np.zeros((1, 2)), (1.0,)
    )
    times = np.array([0.5, 1.0, 3.0])
    found = factors.rescale(np.tile(times[:, None], (3, 1, 1)), times, np.array([0.0, 1.0, 7.0]))
    assert_allclose(found[:, :, 0], [[2, 4, 6], [1, 2, 8], [0.5, 1, 19]])


def test_strata_of_landmarks_are_a_column_of_stacked_rows_and_are_interpolated():
    X, y, _ = operated(600, 0)
    model = clone(FOLLOWING["strata"]).fit(X, y)
    rows = pd.concat([X.assign(at=s, stop=y["time"] - s, event=y["event"]) for s in WINDOWS["landmarks"]])
    rows = rows[rows["stop"] > 0].assign(subject=lambda rows: rows["id"], id=lambda rows: range(len(rows)))
    literal = LandmarkSurvivalPredictor(**MARKER | {"landmarks": [0]}, strata="at", cluster_col="subject")
    literal.fit(rows, rows[["event", "stop"]])
    assert_allclose(model.summary(), literal.summary(), rtol=1e-8)
    assert_allclose(
        model.predict_risk(X, landmark=1), literal.predict_risk(X.assign(at=1), landmark=0), rtol=1e-8
    )
    before, between, after = (np.log1p(-model.predict_risk(X, landmark=s)) for s in (1, 1.25, 2))
    assert_allclose(between, 0.75 * before + 0.25 * after)
    with pytest.warns(UserWarning, match="beyond the last landmark.*strata"):
        model.predict_risk(X, landmark=4)
    with pytest.raises(ValueError, match="Only method='landmark' has landmarks"):
        model.set_params(method="expected-hazard").fit(X, y)


@pytest.mark.parametrize("name", ["colorectal", "wbc", "mental"])
def test_no_predictor_warns_on_a_small_real_cohort(cohorts, name):
    cohort = cohorts.load(name)
    settings = {key: cohort.settings[key] for key in ("markers", "horizon", "landmarks")}
    for kind in (LandmarkSurvivalPredictor, StackedLandmarkPredictor, AutoLandmarkPredictor):
        model = kind(**settings, covariates=cohort.settings["base"], cause=cohort.settings.get("cause"))
        risks = model.fit(cohort.complete, cohort.y).predict_risk(
            cohort.complete, landmark=settings["landmarks"][0]
        )
        assert risks.between(0, 1).all()
