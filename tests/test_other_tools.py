"""scikit-learn's own tools and other libraries' learners give right results, or say that they cannot."""

import numpy as np
import pandas as pd
import pytest
from all_estimators import SETUPS, make_cohort
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, StandardScaler
from sksurv.ensemble import RandomSurvivalForest

from visitwise import (
    CarryForward,
    LandmarkSurvivalPredictor,
    MultipleOutputationRegressor,
    StackedLandmarkPredictor,
    predict_risk,
)
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_report, landmark_scorer
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk, subject_bootstrap
from visitwise.plots import LandmarkRocDisplay

X, y = load_pbc(return_X_y=True)
SETTINGS = {"markers": ["log_bili"], "process": CarryForward(), "horizon": 2, "landmarks": [1, 3]}
MODEL, WINDOWS = LandmarkSurvivalPredictor(**SETTINGS), {"landmarks": [2], "horizon": 2}


@pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
@pytest.mark.parametrize("name", SETUPS)
def test_a_pipeline_scores_with_metadata_routing_on(name):
    cohort = make_cohort(SETUPS[name].outcome)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(SETUPS[name]()).fit(*cohort)
        assert pipeline.score(*cohort) == pipeline[-1].score(*cohort)


def test_groups_stay_together_and_ids_as_groups_change_nothing():
    site = X["id"] % 7
    for train, test in SubjectKFold(3).split(X, y, site):
        assert not set(site[train]) & set(site[test])
    plain = cross_val_predict_risk(MODEL, X, y, cv=3, **WINDOWS)
    assert plain.equals(cross_val_predict_risk(MODEL, X, y, cv=3, groups=-X["id"], **WINDOWS))
    assert not plain.equals(cross_val_predict_risk(MODEL, X, y, cv=3, groups=site, **WINDOWS))
    with config_context(enable_metadata_routing=True):
        assert GridSearchCV(MODEL, {"alpha": [0]}, cv=SubjectKFold(2)).fit(X, y, groups=site).best_score_ < 0


def test_groups_that_cannot_be_kept_are_named():
    with pytest.warns(UserWarning, match="groups differs between the rows"):
        list(SubjectKFold(3).split(X, y, X["time"] > 2))
    with pytest.warns(UserWarning, match="cv does not keep groups together"):
        cross_val_predict_risk(MODEL, X, y, cv=list(SubjectKFold(2).split(X)), groups=X["id"] % 7, **WINDOWS)


@pytest.mark.filterwarnings("ignore:The model was fitted on other rows")
@pytest.mark.parametrize(
    "model",
    [
        StackedLandmarkPredictor([RandomSurvivalForest(2, min_samples_leaf=30)], **SETTINGS),
        GridSearchCV(MODEL, {"alpha": [0]}, cv=SubjectKFold(2, shuffle=True)),
        GridSearchCV(
            StackedLandmarkPredictor(**SETTINGS),
            {"estimator": [RandomSurvivalForest(2, min_samples_leaf=30)]},
            cv=SubjectKFold(2),
        ),
        FrozenEstimator(LandmarkSurvivalPredictor(**SETTINGS).fit(X, y)),
    ],
    ids=["list", "splitter", "grid", "frozen"],
)
def test_a_seeded_bootstrap_repeats(model):
    def statistic(fitted):
        return [getattr(fitted, "best_score_", 0), *fitted.predict(X[:1])]

    runs = [
        subject_bootstrap(model, X, y, n_resamples=2, random_state=0, statistic=statistic) for _ in range(2)
    ]
    assert_array_equal(runs[0].samples, runs[1].samples)


def test_functions_find_the_estimators_own_key_columns():
    renamed = X.rename(columns={"id": "patient", "time": "years"})
    own = make_pipeline(LandmarkSurvivalPredictor(**SETTINGS, id_col="patient", time_col="years"))
    for function in [
        lambda model, table: predict_risk(model.fit(table, y), table, landmark=2),
        lambda model, table: landmark_report(model, table, y, **WINDOWS),
        lambda model, table: landmark_scorer(**WINDOWS)(model, table, y),
        lambda model, table: cross_val_predict_risk(model, table, y, cv=2, **WINDOWS),
        lambda model, table: subject_bootstrap(model, table, y, n_resamples=2, random_state=0).samples,
        lambda model, table: LandmarkRocDisplay.from_estimator(model, table, y, landmark=2, horizon=2).auc,
    ]:
        assert_allclose(function(own, renamed), function(MODEL, X))


@pytest.mark.parametrize(("library", "kind"), [("lightgbm", "LGBMRegressor"), ("xgboost", "XGBRegressor")])
def test_boosters_take_factors_and_splines(library, kind):
    booster = getattr(pytest.importorskip(library), kind)(n_estimators=30, n_jobs=1, verbosity=0)
    visits, outcome = make_cohort("number", 200)
    settings = {"formula": "bs(x, df=3) + group * time", "n_outputations": 2, "random_state": 0}
    fits = [
        MultipleOutputationRegressor(own, **settings).fit(visits, outcome)
        for own in (booster, RandomForestRegressor(10))
    ]
    assert np.corrcoef([fit.predict(visits) for fit in fits])[0, 1] > 0.8


def test_survival_boost_is_a_learner():
    learner = pytest.importorskip("hazardous").SurvivalBoost(
        n_iter=30, show_progressbar=False, random_state=0
    )
    model = StackedLandmarkPredictor(learner, **SETTINGS).fit(X, y)
    risks = pd.concat([own.predict_risk(X, y=y, landmark=3) for own in (model, MODEL.fit(X, y))], axis=1)
    assert risks.corr().iloc[0, 1] > 0.7
    assert (np.diff(model.predict_survival_function(X[:5], True)) <= 0).all()


@pytest.mark.filterwarnings("ignore:.*after the end of follow-up")
@pytest.mark.parametrize("columns", [["id", "time"], ["time"], ["id"]])
@pytest.mark.parametrize("scaler", [MinMaxScaler(), MaxAbsScaler(), StandardScaler()])
def test_a_step_that_rescales_a_key_is_named(scaler, columns):
    step = make_column_transformer(
        (scaler, columns), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(step.set_output(transform="pandas"), clone(MODEL).set_params(landmarks=None))
    with pytest.warns(UserWarning, match=f"rescaled.*{columns[-1]!r}.*Pipeline"):
        pipeline.fit(X, y)


@pytest.mark.filterwarnings("error:X's keys")
def test_visits_that_stop_by_design_and_ids_with_decimals_are_no_rescaling():
    for last in (0, 1, 3):
        early = (X["time"] <= last).to_numpy()
        assert clone(MODEL).fit(X[early].assign(id=X["id"] / 10), y[early]).n_subjects_ == 312


def test_shuffled_ids_point_to_the_importance_of_histories():
    with pytest.raises(ValueError, match="landmark_permutation_importance"):
        permutation_importance(clone(MODEL).fit(X, y), X, y, n_repeats=1)
