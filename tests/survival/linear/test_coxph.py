"""With last values, the hazard is coxph's. coxph.R wrote the reference, with R 4.2.2 and survival 3.5-3."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from visitwise import CarryForward, LandmarkSurvivalPredictor
from visitwise.datasets import load_pbc

REFERENCE = pd.read_csv(Path(__file__).with_name("coxph.csv"), index_col=["case", "term"])
OPTIONS = {
    "entry": {"entry": "enrolled"},
    "weights": {},
    "strata": {"strata": "trt"},
    "cluster": {"cluster_col": "centre"},
    "efron": {"ties": "efron"},
    "interaction": {},
}


@pytest.mark.filterwarnings("ignore:The follow-up of")
@pytest.mark.parametrize("case", REFERENCE.index.unique("case"))
def test_coefficients_and_robust_standard_errors_are_coxphs(case):
    X, y = load_pbc(return_X_y=True)
    X = X.assign(
        time=np.round(X["time"] * 365.25),
        female=X["sex"].eq("f") * 1,
        centre=X["id"] % 25,
        enrolled=X["id"] % 4 * 100,
    )
    y["time"] = 30 * np.ceil(np.round(y["time"] * 365.25) / 30)
    chosen, stacked = (
        [name for name in OPTIONS if name == case or case.endswith("all")],
        case.startswith("stacked"),
    )
    settings = {key: value for name in chosen for key, value in OPTIONS[name].items()}
    if more := " + log_bili:female" * ("interaction" in chosen) + " + albumin * landmark" * stacked:
        settings["hazard_formula"] = f"log_bili + albumin + age{more}"
    model = LandmarkSurvivalPredictor(
        ["log_bili", "albumin"],
        covariates="age",
        process=CarryForward(),
        method="landmark" if stacked else "partial-likelihood",
        horizon=720,
        landmarks=[0, 360, 720, 1080],
        **settings,
    )
    table = model.fit(X, y, sample_weight=1 + X["id"] % 3 / 2 if "weights" in chosen else None).summary()
    assert len(table) == len(REFERENCE.loc[case])
    assert_allclose(table.loc[REFERENCE.loc[case].index, ["coef", "se"]], REFERENCE.loc[case], rtol=1e-6)
