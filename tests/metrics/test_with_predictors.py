"""The scores on the package's own predictors, which offer more than a stand-in does."""

import warnings

import numpy as np
import pytest
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from visitwise import LandmarkSurvivalPredictor, predict_risk
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_permutation_importance, landmark_scorer
from visitwise.model_selection import SubjectKFold

X, y = load_pbc(return_X_y=True, competing=True)
WINDOWS = {"landmarks": [2, 5], "horizon": 3}


def make_model():
    return LandmarkSurvivalPredictor(["log_bili"], covariates="age", cause=2, **WINDOWS)


@pytest.fixture(scope="module")
def model():
    return make_model().fit(X, y)


def test_the_scorer_and_the_function_agree_with_the_predictors_own_methods(model):
    assert landmark_scorer(**WINDOWS)(make_pipeline(model), X, y) == pytest.approx(model.score(X, y))
    expected = model.predict_risk(X, y=y, landmark=5)
    np.testing.assert_allclose(predict_risk(make_pipeline(model), X, y=y, landmark=5), expected)


def test_whole_risk_curves_give_the_integrated_score_of_single_risks(model):
    class RisksOnly:
        cause, predict_risk = 2, model.predict_risk

    scorer = landmark_scorer("integrated_brier", landmarks=5, horizon=3)
    assert scorer(model, X, y) == pytest.approx(scorer(RisksOnly(), X, y))


def test_an_array_reaches_a_predictor_that_was_fitted_on_named_columns():
    table = X[["id", "time", "log_bili", "age"]]
    fitted = make_model().fit(table, y)
    found = predict_risk(fitted, table.to_numpy(), landmark=5, id_col=0, time_col=1)
    np.testing.assert_allclose(found, fitted.predict_risk(table, landmark=5))


@pytest.mark.parametrize(
    ("cv", "leaks"), [(KFold(2, shuffle=True, random_state=0), True), (SubjectKFold(2), False)]
)
def test_a_scorer_warns_once_when_subjects_are_split_across_folds(cv, leaks):
    train, test = next(cv.split(X, y))
    fitted = make_pipeline(make_model()).fit(X.iloc[train], y[train])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        landmark_scorer(**WINDOWS)(fitted, X.iloc[test], y[test])
    assert ["use cv=SubjectKFold()" in str(warning.message) for warning in caught] == [True] * leaks


def test_importance_ranks_the_marker_over_the_covariate_and_gives_an_unused_column_none(model):
    columns = ["albumin", "age", "log_bili"]
    table = landmark_permutation_importance(model, X, y, columns=columns, random_state=0, **WINDOWS)
    assert table.index.tolist() == columns[::-1]
    assert table.loc["albumin", "importance"] == 0
