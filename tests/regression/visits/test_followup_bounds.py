import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from visit_cohorts import BOUNDS, lagged_cohort, tied_cohort

from visitwise import (
    GapTimeRegressor,
    IntensityWeightedGLM,
    MomentRegressor,
    SemiparametricRegressor,
    SharedFrailtyRegressor,
    VisitIntensityModel,
)
from visitwise.datasets import load_cgd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODELS = [
    VisitIntensityModel("arm"),
    IntensityWeightedGLM("arm", visit_formula="lag(y)"),
    IntensityWeightedGLM("arm", outcome_tilt=0.1),
    SemiparametricRegressor("arm", link="identity"),
    SharedFrailtyRegressor("arm"),
    MomentRegressor("arm", visit_formula="lag(y)"),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("clock", ["calendar years", "age", "one row at zero"])
def test_follow_up_that_starts_long_before_the_rows_is_named(model, clock):
    X, y = lagged_cohort(100, baseline=True)
    start = 18 + X["id"] * 0.6 if clock == "age" else 2010.0 + 3 * X["arm"]
    start = start * (X["id"] > 0) if clock == "one row at zero" else start
    X = X.assign(time=X["time"] + start, start=start, end=start + 6)
    with pytest.raises(UserWarning, match="starts long before the rows.*Set start_of_followup"):
        clone(model).set_params(end_of_followup="end").fit(X, y["a"])
    clone(model).set_params(**BOUNDS).fit(X, y["a"])


def test_visits_that_come_in_bursts_are_no_early_start():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.repeat(np.arange(200), 5)})
    X["time"] = rng.uniform(0, 1000, 200)[X["id"]] + rng.random(len(X))
    VisitIntensityModel("arm", end_of_followup=1001).fit(X.assign(arm=X["id"] % 2))


@pytest.mark.parametrize("columns", [["time"], ["start", "end"], ["start"], ["end"]])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: t.astype("float32"),
        lambda t: t.astype("float32").astype(float),
        lambda t: t + 0.7 - 0.3 - 0.4,
    ],
    ids=["single", "widened", "rounded"],
)
def test_a_visit_that_differs_from_a_bound_by_rounding_is_on_it(columns, spoil):
    X, y = tied_cohort(n_subjects=40)
    model = IntensityWeightedGLM("arm", visit_formula="z + lag(y)", **BOUNDS)
    expected = model.fit(X, y).summary()
    X[["time", "start", "end"]] = (X[["time", "start", "end"]] + 1) / 7
    spoiled = X.assign(**{name: spoil(X[name]) for name in columns})
    assert (spoiled[columns] != X[columns]).any(axis=None)
    assert_allclose(model.fit(spoiled, y).summary(), expected, rtol=1e-9)


def test_gaps_whose_starts_were_in_single_precision_are_in_order():
    X, y = load_cgd(return_X_y=True)
    X, y = X.assign(time=X["time"] / 365.25), y.copy()
    y[y.dtype.names[1]] /= 365.25
    model = GapTimeRegressor("treated")
    assert_allclose(model.fit(X.astype({"time": "float32"}), y).coef_, clone(model).fit(X, y).coef_)


def test_baseline_visits_some_hours_after_the_start_are_named():
    rng = np.random.default_rng(0)
    days = np.cumsum(np.c_[np.zeros(40), rng.exponential(30, (40, 5))], axis=1) + rng.uniform(
        0.3, 0.7, (40, 1)
    )
    X = pd.DataFrame(
        {"id": np.repeat(np.arange(40), 6), "time": days.ravel(), "entry": np.repeat(days[:, 0], 6)}
    )
    y, model = (
        rng.normal(size=len(X)),
        IntensityWeightedGLM("time", visit_formula="lag(y)", end_of_followup=500),
    )
    with pytest.warns(UserWarning, match="comes just after start_of_followup"):
        model.fit(X, y)
    model.set_params(start_of_followup="entry").fit(X, y)
