"""Saved models open in another process, hold no rows, and keep their format."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from all_estimators import SETUPS, make_cohort
from numpy.testing import assert_array_equal

from visitwise import CarryForward, LinearMixed, OrnsteinUhlenbeck
from visitwise._base import estimator
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
LAYOUT = Path(__file__).parent / "data" / f"saved_format_{estimator.FORMAT_VERSION}.txt"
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


def layout(objects):
    """List each of the package's classes that a pickle names, with the attributes that it stores."""
    lines = set()

    class Recorder(pickle.Pickler):
        def reducer_override(self, value):
            kind = value if isinstance(value, type) or hasattr(value, "__code__") else type(value)
            if kind.__module__.startswith("visitwise"):
                names = (
                    [] if kind is value else getattr(value, "_fields", None) or getattr(value, "__dict__", [])
                )
                lines.update(f"{kind.__module__}.{kind.__qualname__} {name}".strip() for name in ["", *names])
            return NotImplemented

    Recorder(io.BytesIO()).dump(objects)
    return sorted(lines)


def saved_objects(models):
    scorer = landmark_scorer("brier", landmarks=[1], horizon=1)
    return [models, scorer, SubjectKFold(), CarryForward(), LinearMixed(), OrnsteinUhlenbeck()]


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


def test_the_saved_format_is_the_released_one(fitted):
    """A change here needs a new FORMAT_VERSION and a migration: see CONTRIBUTING.md."""
    assert layout(saved_objects(fitted[0])) == LAYOUT.read_text().splitlines()


def test_a_model_from_a_later_release_is_refused(fitted, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(estimator, "FORMAT_VERSION", estimator.FORMAT_VERSION + 1)
        saved = pickle.dumps(fitted[0]["TrajectoryModel"])
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(saved)


if __name__ == "__main__":
    LAYOUT.write_text("\n".join(layout(saved_objects(fit_all()[0]))) + "\n")
