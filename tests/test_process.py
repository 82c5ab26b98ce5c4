"""What a server does to a model: it forks, and its disk fills up."""

import errno
import os
import pickle
import subprocess
import sys

import joblib
import lightgbm
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from visitwise import LandmarkSurvivalPredictor
from visitwise._base.cache import remember_in
from visitwise.datasets import load_pbc
from visitwise.survival.auto._base_learners import Trees

FORKS = """
import multiprocessing, pickle
import numpy as np
from visitwise import AutoLandmarkPredictor
from visitwise.datasets import make_marker_survival
from visitwise.survival.auto import _base_learners

_base_learners._threads = lambda z: 2  # as for a large batch
_base_learners._MOST_TREES = 5
X, y = make_marker_survival(100, random_state=0)

def fit():
    return AutoLandmarkPredictor(horizon=3).fit(X, y)

def agrees():
    return [np.array_equal(own.predict(X), expected) for own in (model, pickle.loads(saved), fit())]

model = fit()
expected, saved = model.predict(X), pickle.dumps(model)
assert b"num_leaves" in saved and b"lightgbm.basic" not in saved
pickle.loads(saved).predict(X)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(agrees).get(120))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_process_that_has_fitted_opened_and_predicted_can_fork_and_do_so_again():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    result = subprocess.run([sys.executable, "-c", FORKS], env=environment, capture_output=True, text=True)
    assert result.stdout.strip() == "[True, True, True]", result.stderr


def test_trees_that_were_saved_as_boosters_open_as_text():
    z = np.random.default_rng(0).integers(-2, 3, (200, 2)).astype(float)
    booster = lightgbm.train({"verbose": -1, "num_threads": 1}, lightgbm.Dataset(z + 0.25, z[:, 0]), 3)
    opened = Trees.__new__(Trees)
    opened.__setstate__({"boosters": [booster]})
    assert_array_equal(opened.score(z), booster.predict(z))
    assert np.ptp(opened.score(z)) > 0
    assert vars(pickle.loads(pickle.dumps(opened))) == {"texts": [booster.model_to_string()]}


def test_a_memory_folder_that_cannot_be_made_is_a_warning(tmp_path):
    X, y = load_pbc(return_X_y=True)
    (tmp_path / "file").touch()
    model = LandmarkSurvivalPredictor(["log_bili"], horizon=2)
    expected = model.fit(X, y).coef_
    with pytest.warns(UserWarning, match="folder of memory= cannot be used"):
        model.set_params(memory=str(tmp_path / "file" / "cache")).fit(X, y)
    assert_array_equal(model.coef_, expected)


def test_a_result_that_cannot_be_stored_is_not_computed_again(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    calls = []
    monkeypatch.setattr(joblib._store_backends.FileSystemStoreBackend, "dump_item", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert remember_in(str(tmp_path))("inputs", lambda: calls.append(1) or 7) == 7
    assert calls == [1]
