import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.functions import StepFunction
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from visitwise import LandmarkSurvivalPredictor, StackedLandmarkPredictor
from visitwise.datasets import load_pbc, make_marker_survival
from visitwise.metrics import landmark_calibration, landmark_scorer, subject_outcomes
from visitwise.model_selection import SubjectKFold

SETTINGS = {"markers": ["x1", "x2"], "covariates": "a2", "horizon": 4, "landmarks": [1, 5]}


class Recorder(BaseEstimator):
    """A third party's learner, which gives step functions only."""

    def fit(self, X, y):
        self.X_, self.y_ = X, y
        return self

    def predict_survival_function(self, X):
        return [StepFunction(np.array([1.0, 3.0]), np.array([0.9, 1 / (1 + n)])) for n in X["n_visits"] + 1]


@pytest.fixture(scope="module")
def data():
    return make_marker_survival(150, missing=0.3, noise=0.2, random_state=6)


def test_the_learner_gets_the_documented_features_of_the_past_alone(data):
    X, y = data
    model = StackedLandmarkPredictor(Recorder(), **SETTINGS).fit(X, y)
    expected = []
    for landmark in (1, 5):
        for _, rows in X[(X["time"] <= landmark) & (y["time"] > landmark)].groupby("id"):
            mean, covariance = model.trajectory_.forecast(rows, [landmark, landmark + 4])
            event, end = y[rows.index[0]]
            row = {
                "n_visits": rows[["x1", "x2"]].notna().any(axis=1).sum(),
                "a2": rows["a2"].iloc[0],
                "landmark": landmark,
            }
            for k, name in enumerate(["x1", "x2"]):
                seen = rows.dropna(subset=name)
                values = seen[name].to_numpy() if len(seen) else np.zeros(1)
                row[f"{name}_level"], row[f"{name}_forecast"] = mean[name]
                row[f"{name}_uncertainty"] = np.sqrt(covariance[0, k, k])
                row[f"{name}_change"], row[f"{name}_spread"] = values[-1] - values[0], values.std()
                row[f"{name}_time_since"] = landmark - max(seen["time"], default=rows["time"].min())
            expected.append(row | {"event": event and end <= landmark + 4, "wait": min(end - landmark, 4)})
    recorder = model.estimators_[0]
    given = recorder.X_.assign(event=recorder.y_["event"], wait=recorder.y_["time"])
    keys = ["landmark", "wait", "x1_level", "x2_level"]
    assert sorted(given) == sorted(expected[0])
    expected = pd.DataFrame(expected)[given.columns]
    assert_allclose(
        *(frame.round(9).sort_values(keys).to_numpy(float) for frame in (given, expected)), atol=1e-7
    )


def test_a_learners_curves_are_read_as_step_functions_from_one(data):
    X, y = data
    first = X[X["time"] == 0].dropna()
    survival = (
        StackedLandmarkPredictor(Recorder(), **SETTINGS)
        .fit(X, y)
        .predict_survival_function(first, True, times=[0.5, 1, 4])
    )
    assert_allclose(survival, np.tile([1, 0.9, 1 / 3], (len(first), 1)))


def test_a_list_of_learners_averages_their_risks(data):
    learners = [
        make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=5)),
        SurvivalTree(min_samples_leaf=20, random_state=0),
    ]
    risks = [
        StackedLandmarkPredictor(e, **SETTINGS).fit(*data).predict_risk(data[0], landmark=5)
        for e in [*learners, learners]
    ]
    assert_allclose(risks[2], (risks[0] + risks[1]) / 2)
    assert np.abs(risks[0] - risks[1]).max() > 0.05


def test_a_search_reaches_the_learners_settings(data):
    model = StackedLandmarkPredictor(make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()), **SETTINGS)
    search = GridSearchCV(
        model, {"estimator__coxphsurvivalanalysis__alpha": [0.01, 100]}, cv=SubjectKFold(2)
    ).fit(*data)
    assert len(set(search.cv_results_["mean_test_score"])) == 2


def test_a_learner_without_survival_curves_is_refused(data):
    with pytest.raises(ValueError, match="predict_survival_function.*Ridge"):
        StackedLandmarkPredictor(make_pipeline(Ridge()), **SETTINGS).fit(*data)


def make_u_shaped(n_subjects, seed):
    rng = np.random.default_rng(seed)
    level = rng.normal(size=n_subjects)
    waits = rng.exponential(size=(2, n_subjects)) / [
        0.1 * np.exp(np.abs(level) * 1.2),
        0.1 * np.exp(level / 2),
    ]
    end = np.minimum(waits.min(axis=0), rng.uniform(0, 12, n_subjects))
    subject, time = np.repeat(np.arange(n_subjects), 3), np.tile([0.0, 0.5, 1.0], n_subjects)
    X = pd.DataFrame({"id": subject, "time": time, "x": level[subject] + rng.normal(0, 0.3, len(time))})
    y = pd.DataFrame(
        {"event": np.where(end == waits.min(axis=0), 1 + waits.argmin(axis=0), 0), "time": end}
    ).iloc[subject]
    return X[time < end[subject]], y[time < end[subject]]


def test_the_default_learner_sees_danger_at_both_ends_and_is_calibrated_under_competing_risks():
    train, (X, y) = make_u_shaped(1500, 0), make_u_shaped(8000, 1)
    settings = {"markers": ["x"], "horizon": 2, "landmarks": [0, 1], "cause": 1}
    stacked, linear = (
        StackedLandmarkPredictor(**settings).fit(*train),
        LandmarkSurvivalPredictor(**settings).fit(*train),
    )
    auc = landmark_scorer("auc", landmarks=[1], horizon=2)
    assert auc(stacked, X, y) > auc(linear, X, y) + 0.08
    calibration = landmark_calibration(
        subject_outcomes(X, y), stacked.predict_risk(X, landmark=1), landmark=1, horizon=2, cause=1
    )
    assert calibration.slope == pytest.approx(1, abs=0.2)
    assert calibration.ici < 0.03


def test_an_unpenalised_learner_is_fitted_without_the_collinear_features():
    (X, y), settings = load_pbc(return_X_y=True), {"markers": ["log_bili", "albumin"], "horizon": 2}
    with pytest.warns(UserWarning, match="collinear features.*'log_bili_forecast'"):
        model = StackedLandmarkPredictor(CoxPHSurvivalAnalysis(), **settings).fit(X, y)
    ridge = StackedLandmarkPredictor(CoxPHSurvivalAnalysis(alpha=1e-6), **settings).fit(X, y)
    assert_allclose(model.predict_risk(X, landmark=5), ridge.predict_risk(X, landmark=5), atol=1e-3)
