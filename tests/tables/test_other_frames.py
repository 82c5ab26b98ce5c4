"""A polars or Arrow table gives pandas' results wherever a table is taken."""

import narwhals as nw
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from visitwise import LandmarkSurvivalPredictor, TrajectoryModel
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_permutation_importance
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk, subject_bootstrap

pytestmark = pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])


def results(X, y):
    model = make_pipeline(
        TrajectoryModel(["platelet"]),
        LandmarkSurvivalPredictor(["log_bili"], covariates="sex + platelet", horizon=2),
    )
    windows = {"landmarks": [2], "horizon": 2}
    return [
        cross_val_score(model, X, y, cv=SubjectKFold(2)),
        cross_val_predict_risk(model, X, y, cv=2, **windows),
        subject_bootstrap(model, X, y, n_resamples=2, random_state=0).samples,
        landmark_permutation_importance(
            model.fit(X, y), X, y, columns=["log_bili"], random_state=0, **windows
        ),
    ]


def test_pipelines_resampling_and_scores_take_it(convert):
    X, y = load_pbc(return_X_y=True)
    for other, plain in zip(results(convert(X), convert(pd.DataFrame(y))), results(X, y), strict=True):
        assert_allclose(other, plain)


def test_transform_gives_back_the_same_kind(convert):
    X, _ = load_pbc(return_X_y=True)
    model = TrajectoryModel(["platelet"]).fit(X)
    filled = model.transform(convert(X))
    assert type(filled) is type(convert(X))
    assert_allclose(nw.from_native(filled)["platelet"].to_numpy(), model.transform(X)["platelet"])
