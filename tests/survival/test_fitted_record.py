"""A fit is one record, assigned last, and a prediction reads the table once and the record alone."""

import copy
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import visitwise as vw
from visitwise._tables import outcomes, visits
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_report, landmark_scorer
from visitwise.survival._prediction import estimator

X, y = load_pbc(return_X_y=True, competing=True)
X = X[["id", "time", "log_bili", "age", "sex"]]
SHARED = {"covariates": "age", "horizon": 2, "landmarks": [1, 3], "cause": 2}
MODELS = {
    "linear": vw.LandmarkSurvivalPredictor(["log_bili"], **SHARED),
    "stacked": vw.StackedLandmarkPredictor(markers=["log_bili"], **SHARED),
    "auto": vw.AutoLandmarkPredictor(["log_bili"], **SHARED),
}
MODELS["recalibrated"] = vw.RecalibratedPredictor(clone(MODELS["linear"]).fit(X, y))
OTHER_SETTINGS = {
    "markers": ["age"],
    "covariates": "sex",
    "process": vw.CarryForward(),
    "method": "partial-likelihood",
    "hazard_formula": "age",
    "strata": "sex",
    "cluster_col": "sex",
    "ties": "efron",
    "horizon": 5,
    "landmarks": [0],
    "entry": 4,
    "cause": 1,
    "estimator": None,
    "id_col": "sex",
    "time_col": "age",
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return clone(MODELS[request.param]).fit(X, y)


def answers(model):
    window = {"landmarks": [3], "horizon": 2}
    yield model.predict(X[:50])
    yield model.predict_survival_function(X[:50], True)
    yield model.predict_risk(X, landmark=3, y=y)
    yield model.predict_restricted_mean(X[:50], landmark=3)
    yield model.score(X, y)
    yield vw.predict_risk(make_pipeline(model), X, landmark=3)
    yield landmark_scorer(**window)(model, X, y)
    yield landmark_report(model, X, y, **window)
    for name in ("explain", "predict_interval"):
        if hasattr(model, name):
            yield getattr(model, name)(X[:20], landmark=3)
    if hasattr(model, "check_fit"):
        yield model.check_fit(X, y)
        yield model.summary()


def test_settings_that_change_after_the_fit_change_no_prediction_and_no_score(model):
    changes = {name: value for name, value in OTHER_SETTINGS.items() if name in model.get_params()}
    changed = copy.copy(model).set_params(**changes)
    for before, after in zip(answers(model), answers(changed), strict=True):
        assert_array_equal(after, before)


@pytest.mark.parametrize("name", ["linear", "stacked", "auto"])
def test_a_fit_that_is_interrupted_at_its_last_step_leaves_nothing(name):
    model = clone(MODELS[name])
    bare = set(vars(model))
    model.fit(X[:600], y[:600])
    interrupted = mock.patch.object(estimator, "check_fitted_risks", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        model.fit(X[:600], y[:600])
    assert set(vars(model)) == bare
    with pytest.raises(NotFittedError):
        model.predict_risk(X, landmark=3)


def columns_read(call):
    with (
        mock.patch.object(visits, "read_values", wraps=visits.read_values) as of_X,
        mock.patch.object(outcomes, "read_values", wraps=outcomes.read_values) as of_y,
    ):
        call()
    # The time is read as a key, and again if it is a term.
    return sorted(
        read.args[1].name for read in of_X.call_args_list + of_y.call_args_list if read.args[1].name != "time"
    )


def test_a_prediction_sorts_the_table_and_reads_each_column_once(model):
    for call in (model.predict_risk, lambda *given, **named: vw.predict_risk(model, *given, **named)):
        with mock.patch.object(visits, "read_ids", wraps=visits.read_ids) as ids:
            assert columns_read(lambda call=call: call(X, landmark=3, y=y)) == ["age", "event", "log_bili"]
        assert ids.call_count == 1


def test_the_untuned_fit_reads_each_column_once():
    model = vw.AutoLandmarkPredictor(horizon=2, cause=2)
    assert columns_read(lambda: model.fit(X[:600], y[:600])) == ["age", "event", "log_bili", "sex"]


def test_a_subclass_is_asked_through_its_own_method():
    class Halved(vw.LandmarkSurvivalPredictor):
        def predict_risk(self, X, **window):
            return super().predict_risk(X, **window) / 2

    plain, halved = clone(MODELS["linear"]).fit(X, y), Halved(["log_bili"], **SHARED).fit(X, y)
    assert np.array_equal(2 * vw.predict_risk(halved, X, landmark=3), plain.predict_risk(X, landmark=3))
