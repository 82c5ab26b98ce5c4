"""What cannot fit in memory is refused before it is begun, by name and with a way round."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import visitwise as vw
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, y = load_pbc(return_X_y=True, competing=True)
SETTINGS = {"horizon": 2, "cause": 2}


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr("visitwise._numerics.memory._installed_memory", lambda: 4e9)


def wide(n_markers):
    markers = pd.DataFrame(np.random.default_rng(0).normal(size=(300, n_markers))).add_prefix("m")
    return X[["id", "time"]][:300].join(markers), y[:300]


@pytest.mark.parametrize(
    ("model", "n_markers"),
    [
        (vw.LandmarkSurvivalPredictor(**SETTINGS), 300),
        (vw.LandmarkSurvivalPredictor(process=vw.LinearMixed(), **SETTINGS), 100),
        (vw.TrajectoryModel(process=vw.OrnsteinUhlenbeck()), 100),
        (vw.TrajectoryModel(process=vw.MultiScale()), 1200),
        (vw.StackedLandmarkPredictor(process=vw.CarryForward(), **SETTINGS), 1200),
        (vw.AutoLandmarkPredictor(**SETTINGS), 500),
    ],
)
def test_too_many_markers(model, n_markers):
    with pytest.raises(MemoryError, match="fewer markers"):
        model.fit(*wide(n_markers))


@pytest.mark.parametrize("terms", ["C(id):C(age):C(stage)", "bs(age, df=100000)", "poly(age, 50000)"])
def test_too_many_terms(terms):
    with pytest.raises(MemoryError, match=r"terms of \w+, [\d,]+ of them from '[Cbp]"):
        vw.IntensityWeightedGLM(terms).fit(X, X["albumin"])
    with pytest.raises(MemoryError, match="Merge rare labels"):
        vw.LandmarkSurvivalPredictor([], hazard_formula=terms, **SETTINGS).fit(X, y)


@pytest.mark.parametrize(
    "role", [{"covariates": "record"}, {"hazard_formula": "C(id)"}, {"strata": "record"}]
)
def test_a_label_for_each_subject(role):
    visits = pd.DataFrame({"id": range(1500), "time": 0.0, "record": [f"P{k}" for k in range(1500)]})
    outcomes = pd.DataFrame({"event": visits["id"] % 2, "time": 1.0 + visits["id"] % 7})
    with pytest.raises(ValueError, match="1,500 labels for 1,500 subjects"):
        vw.LandmarkSurvivalPredictor([], horizon=2, **role).fit(visits, outcomes)


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("horizon", [1e9, 1e300])
def test_a_horizon_in_another_unit(competing, horizon):
    model = vw.LandmarkSurvivalPredictor(["log_bili"], horizon=2, cause=1).fit(
        X, load_pbc(return_X_y=True, competing=competing)[1]
    )
    for predict in (model.predict_risk, model.predict_restricted_mean):
        with pytest.raises(MemoryError, match="horizon.*unit of the time column"):
            predict(X, landmark=1, horizon=horizon)


def test_too_many_landmarks():
    with pytest.raises(MemoryError, match="fewer landmarks"):
        vw.LandmarkSurvivalPredictor([], landmarks=np.linspace(0, 5, 300_000), **SETTINGS).fit(X, y)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_cap_on_the_process_counts():
    code = (
        "import resource; from visitwise._numerics.memory import require_memory; require_memory(1e8, '', '');"
        "resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)); require_memory(1e8, 'This', '')"
    )
    assert (
        "MemoryError: This would take 0.8 GB"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
