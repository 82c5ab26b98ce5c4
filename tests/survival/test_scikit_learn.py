"""The survival predictors inside scikit-learn's tools."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from visitwise import (
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    OrnsteinUhlenbeck,
    TrajectoryModel,
    predict_risk,
)
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
X, y = load_pbc(return_X_y=True)
MODEL = LandmarkSurvivalPredictor(["log_bili", "albumin"], covariates="age", horizon=2)
SCORER = landmark_scorer("brier", landmarks=[1, 3, 5], horizon=2)


def by_hand(model, folds):
    return [SCORER(clone(model).fit(X.iloc[train], y[train]), X.iloc[test], y[test]) for train, test in folds]


def test_a_column_transformer_that_rescales_changes_no_risk():
    scale = make_column_transformer(
        (StandardScaler(), ["age", "albumin"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, clone(MODEL)).set_output(transform="pandas").fit(X, y)
    plain = clone(MODEL).fit(X, y)
    assert_allclose(pipeline.predict(X), plain.predict(X), rtol=1e-7)
    assert_allclose(predict_risk(pipeline, X, landmark=3), plain.predict_risk(X, landmark=3), rtol=1e-7)


def test_a_pipeline_that_renames_the_keys_is_told_how_to_pass_them_through():
    scale = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    with pytest.raises(ValueError, match="verbose_feature_names_out=False"):
        make_pipeline(scale, clone(MODEL)).set_output(transform="pandas").fit(X, y)


def test_a_trajectory_model_can_fill_a_covariate_for_the_predictor():
    model = clone(MODEL).set_params(covariates="age + platelet")
    with pytest.raises(ValueError, match="'platelet' is missing"):
        clone(model).fit(X, y)
    assert (
        len(predict_risk(make_pipeline(TrajectoryModel(["platelet"]), model).fit(X, y), X, y=y, landmark=5))
        == 202
    )


def test_cross_val_predict_gives_each_row_the_risk_of_the_model_that_left_it_out():
    predicted = cross_val_predict(MODEL, X, y, cv=SubjectKFold(3))
    for train, test in SubjectKFold(3).split(X, y):
        assert_allclose(predicted[test], clone(MODEL).fit(X.iloc[train], y[train]).predict(X.iloc[test]))


@pytest.mark.parametrize("routing", [False, True])
def test_both_splitters_work_with_and_without_metadata_routing(routing):
    groups = {"params": {"groups": X["id"]}} if routing else {"groups": X["id"]}
    with sklearn.config_context(enable_metadata_routing=routing):
        grouped = cross_validate(MODEL, X, y, cv=GroupKFold(3), scoring=SCORER, error_score="raise", **groups)
        search = GridSearchCV(MODEL, {"alpha": [0]}, cv=SubjectKFold(3), scoring=SCORER).fit(X, y)
    assert_allclose(grouped["test_score"], by_hand(MODEL, GroupKFold(3).split(X, groups=X["id"])))
    assert search.best_score_ == pytest.approx(np.mean(by_hand(MODEL, SubjectKFold(3).split(X, y))))


def test_a_parallel_search_over_processes_markers_and_formulas_equals_the_serial_one():
    grid = {
        "process": [CarryForward(), Brownian(), OrnsteinUhlenbeck(random_effects=None)],
        "markers": [["albumin"], ["log_bili", "albumin"]],
        "covariates": ["age", "bs(age, df=3) + sex"],
    }
    serial, parallel = (
        GridSearchCV(MODEL, grid, cv=SubjectKFold(2), scoring=SCORER, n_jobs=n, error_score="raise").fit(X, y)
        for n in (1, 2)
    )
    assert_allclose(parallel.cv_results_["mean_test_score"], serial.cv_results_["mean_test_score"], rtol=1e-9)
    assert parallel.best_params_["markers"] == ["log_bili", "albumin"]
    pd.testing.assert_series_equal(predict_risk(parallel, X, landmark=5), predict_risk(serial, X, landmark=5))


def test_a_nested_search_scores_the_model_that_each_fold_chose():
    search = GridSearchCV(MODEL, {"process__noise": [True, False]}, cv=SubjectKFold(2), scoring=SCORER)
    result = cross_validate(search, X, y, cv=SubjectKFold(2), scoring=SCORER, return_estimator=True)
    for inner, fold, score in zip(
        result["estimator"], SubjectKFold(2).split(X, y), result["test_score"], strict=True
    ):
        assert score == pytest.approx(by_hand(inner.best_estimator_, [fold])[0])


@pytest.mark.parametrize("scoring", [None, SCORER])
def test_folds_that_split_subjects_give_a_warning(scoring):
    order = np.random.default_rng(0).permutation(len(X))
    with pytest.warns(UserWarning, match="fitted on other rows.*SubjectKFold"):
        cross_validate(clone(MODEL).set_params(landmarks=[2]), X.iloc[order], y[order], cv=2, scoring=scoring)
