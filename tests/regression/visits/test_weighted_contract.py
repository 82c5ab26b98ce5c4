"""What the estimators for informative visits owe to their users beyond the shared contract."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator
from visit_cohorts import BOUNDS, lagged_cohort, tied_cohort

from visitwise import (
    IntensityWeightedGLM,
    MomentRegressor,
    MultipleOutputationRegressor,
    SemiparametricRegressor,
    VisitIntensityModel,
)
from visitwise.model_selection import SubjectKFold

X, Y = tied_cohort(n_subjects=40)
WEIGHTED = {"visit_formula": "z + lag(y)", **BOUNDS}
MODELS = {
    "visits": VisitIntensityModel("arm + x + lag(z) + arm:time", **BOUNDS),
    "glm": IntensityWeightedGLM("arm + x + time", family="gamma", truncate=0.9, **WEIGHTED),
    "centered": SemiparametricRegressor("arm + x", **WEIGHTED),
    "identity": SemiparametricRegressor("arm + x", link="identity", **WEIGHTED),
    "moments": MomentRegressor("arm + x + time", **WEIGHTED),
    "outputation": MultipleOutputationRegressor(
        LinearRegression(), formula="arm + x", n_outputations=2, random_state=0, **WEIGHTED
    ),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def results(model, X, y):
    model = clone(model).fit(X, y)
    return np.r_[model.predict(X), model.score(X, y)]


@each_model
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 99), unit=st.sampled_from([1 / 365.25, 3600]), size=st.sampled_from([1e-9, 1e9]))
def test_order_and_units_change_no_score_under_any_link_or_delayed_entry(model, seed, unit, size):
    size = 1 if hasattr(model, "estimator") else size  # LinearRegression drops a column of tiny values
    order = np.random.default_rng(seed).permutation(len(X))
    changed = X.assign(id=[f"p{n:03}" for n in X["id"]], x=size * X["x"], z=X["z"] + 2020)
    changed[["time", "start", "end"]] = (X[["time", "start", "end"]] - seed) * unit
    if isinstance(model, VisitIntensityModel):
        model = clone(model).set_params(formula="arm + x + z + arm:time")
    found = results(model, changed.iloc[order, ::-1].set_axis(order % 7), Y[order])
    assert_allclose(found, results(model, X, Y)[np.r_[order, -1]], rtol=1e-6)


@each_model
def test_a_null_outcome_in_polars_or_a_nullable_column_is_no_visit(model):
    expected = results(model, X, Y)
    for y in (pl.Series(Y).fill_nan(None), pd.Series(Y, dtype="Float64")):
        assert_allclose(results(model, X, y), expected)


@pytest.mark.parametrize("name", ["centered", "identity", "moments"])
def test_the_unit_of_the_outcome_changes_no_test(name):
    model = clone(MODELS[name])
    assert_allclose(model.fit(X, 1e9 * Y).summary()["z"], model.fit(X, 1e-9 * Y).summary()["z"], rtol=1e-6)


@each_model
def test_predictions_do_not_look_ahead(model):
    model, early = clone(model).fit(X, Y), X["time"] <= 4
    assert_allclose(model.predict(X[early]), model.predict(X)[early])


@each_model
def test_a_saved_model_grows_by_its_hashes_alone(model):
    more = pd.concat([X.assign(id=X["id"] + 100 * k) for k in range(10)])
    small, large = (len(pickle.dumps(clone(model).fit(*data))) for data in ((X, Y), (more, np.tile(Y, 10))))
    assert large - small < 40 * 9 * 48 + 100  # three hashes a subject, here and in the visit model


@each_model
def test_a_faulty_term_of_the_visit_model_and_a_table_without_visits_are_named(model):
    with pytest.raises(ValueError, match="'z' is infinite"):
        clone(model).fit(X.assign(z=X["z"].where(X.index != 5, np.inf)), Y)
    with pytest.raises(ValueError, match="no visit"):
        clone(model).fit(X, Y * np.nan)


@each_model
def test_late_visits_are_left_out_with_a_warning(model):
    expected, row = clone(model).fit(X, Y).coef_, np.flatnonzero(~np.isnan(Y))[0]
    with pytest.warns(UserWarning, match="after end_of_followup are left out: 1 row"):
        assert_allclose(
            clone(model).fit(pd.concat([X, X.iloc[[row]].assign(time=50)]), np.r_[Y, 9]).coef_, expected
        )


@pytest.mark.parametrize(
    ("model", "argument", "best"),
    [
        (VisitIntensityModel(), "formula", "arm + lag(y)"),
        (IntensityWeightedGLM(visit_formula="lag(y)"), "formula", "arm"),
        (SemiparametricRegressor(visit_formula="lag(y)", link="identity"), "formula", "arm"),
        (MomentRegressor(visit_formula="lag(y)"), "mean", "arm"),
    ],
)
def test_a_grid_search_finds_the_true_formula(model, argument, best):
    X, y = lagged_cohort(600)
    search = GridSearchCV(
        model.set_params(end_of_followup=6),
        {argument: ["1", "noise", best]},
        cv=SubjectKFold(3),
        error_score="raise",
    )
    assert search.fit(X.assign(noise=np.sin(X["id"])), y["a"]).best_params_ == {argument: best}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        IntensityWeightedGLM(),
        SemiparametricRegressor(),
        SemiparametricRegressor(link="identity"),
        MomentRegressor(),
        MultipleOutputationRegressor(LinearRegression(), n_outputations=2),
    ],
    ids=repr,
)
def test_scikit_learn_checks_pass(model):
    check_estimator(model.set_params(id_col=None, time_col=None))
