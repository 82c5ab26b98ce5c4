"""Saved models open in another process, and hold no rows. `releases/guard.py` opens those of earlier releases."""

import copy
import importlib
import io
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
import skops.io
from all_estimators import SETUPS, make_cohort
from numpy.testing import assert_array_equal

from visitwise._base import estimator
from visitwise._moved import MOVED

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
LOAD_AND_PREDICT = """
import sys, joblib
models, X = joblib.load(sys.argv[1])
joblib.dump({name: model.predict(X) for name, model in models.items()}, sys.argv[2])
"""


def fit_all():
    """Splines and text ids, since formulaic's state and the ids are where rows could hide."""
    models = {}
    for name, setup in SETUPS.items():
        X, y = make_cohort(setup.outcome, 150)
        X["id"] = "patient-" + X["id"].astype(str)
        models[name] = setup("bs(x, df=3) + C(group)").fit(X, y)
    return models, X


@pytest.fixture(scope="module")
def fitted():
    return fit_all()


def test_every_estimator_predicts_the_same_in_a_new_process(fitted, tmp_path):
    joblib.dump(fitted, tmp_path / "models.joblib")
    subprocess.run(
        [sys.executable, "-c", LOAD_AND_PREDICT, tmp_path / "models.joblib", tmp_path / "out.joblib"],
        check=True,
    )
    (models, X), predictions = fitted, joblib.load(tmp_path / "out.joblib")
    for name, model in models.items():
        assert_array_equal(predictions[name], model.predict(X), name)


@pytest.mark.parametrize("name", SETUPS)
def test_a_saved_model_holds_no_ids_and_no_measurements(fitted, name):
    saved, (X, y) = pickle.dumps(fitted[0][name]), make_cohort(SETUPS[name].outcome, 150)
    assert b"patient-" not in saved
    for values in [X["m1"].dropna(), X["m2"].dropna(), *([y] if y.dtype.names is None else [])]:
        # A range or a knot may be one of the values.
        assert sum(np.float64(value).tobytes() in saved for value in values) <= 4


@pytest.mark.parametrize("name", SETUPS)
def test_every_estimator_survives_skops_with_the_documented_types(fitted, name):
    model, X = fitted[0][name], fitted[1]
    saved = skops.io.dumps(model)
    own = [kind for kind in skops.io.get_untrusted_types(data=saved) if kind.startswith("visitwise.")]
    opened = skops.io.loads(saved, trusted=[*own, "builtins.frozenset", "sklearn.tree._tree.Tree"])
    assert_array_equal(opened.predict(X), model.predict(X))


@pytest.mark.parametrize("old", sorted(MOVED.keys() - {"tables", "tables.exports"}))
def test_a_pickle_finds_everything_in_a_moved_module_under_its_old_name(old):
    new = importlib.import_module(f"visitwise.{MOVED[old]}")
    own = {
        name: value for name, value in vars(new).items() if getattr(value, "__module__", "") == new.__name__
    }
    assert own
    assert {name: pickle.loads(f"cvisitwise.{old}\n{name}\n.".encode()) for name in own} == own


def test_old_module_paths_import_in_every_form():
    code = (
        "import visitwise.tables.exports.visits; from visitwise.tables import messages; "
        "assert visitwise.tables.exports.visits.make_visit_table is visitwise.make_visit_table; messages.count"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_from_a_later_release_is_refused(fitted, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(estimator, "FORMAT_VERSION", estimator.FORMAT_VERSION + 1)
        saved = pickle.dumps(fitted[0]["TrajectoryModel"])
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(saved)


def arrays_in(saved):
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, value):
            found.extend([value] * isinstance(value, np.ndarray))

    Collector(io.BytesIO()).dump(saved)
    return found


@pytest.mark.parametrize("name", SETUPS)
def test_a_saved_model_holds_nothing_for_each_subject(fitted, name):
    model = fitted[0][name]
    assert model._subject_hashes.values.shape[1] == 150
    assert copy.deepcopy(model)._subject_hashes.values.shape[1] == 150
    assert [array.shape for array in arrays_in(model) if 150 in array.shape or array.dtype == np.uint64] == []


def test_saving_an_older_model_again_drops_its_hashes(fitted):
    model = fitted[0]["TrajectoryModel"]
    older = object.__new__(type(model))
    older.__setstate__(vars(model) | {"_subject_hashes": model._subject_hashes.values, "_format_version": 2})
    assert_array_equal(older.predict(fitted[1]), model.predict(fitted[1]))
    assert model._subject_hashes.values[0, 0].tobytes() not in pickle.dumps(older)
