import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn.model_selection import GroupKFold, GroupShuffleSplit, KFold
from stand_ins import LastValue, last_value_risks

from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer, subject_outcomes
from visitwise.model_selection import cross_val_predict_risk, draw_landmarks

X, y = load_pbc(return_X_y=True)
WINDOWS = {"landmarks": [2, 5], "horizon": 3}


class Stranger(LastValue):
    def predict_risk(self, X, **window):
        assert len(self.ids_) == 208
        assert self.ids_.isdisjoint(X["id"])
        return super().predict_risk(X, **window)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("options", [{"cv": 3}, {"cv": GroupKFold(3, shuffle=True), "groups": X["id"]}])
def test_each_subject_at_risk_is_predicted_by_a_model_that_never_saw_them(options, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        risks = cross_val_predict_risk(Stranger(), X, y, **WINDOWS, **options)
    at_risk = subject_outcomes(X, y)[["time"]].to_numpy() > [2, 5]
    np.testing.assert_array_equal(risks, last_value_risks(X, [2, 5]).where(at_risk))


def test_out_of_fold_risks_ignore_row_order_and_the_kind_of_table():
    expected = cross_val_predict_risk(LastValue(), X, y, **WINDOWS)
    found = cross_val_predict_risk(LastValue(), pl.from_pandas(X[::-1]), pd.DataFrame(y[::-1]), **WINDOWS)
    pd.testing.assert_frame_equal(found, expected)


def test_folds_that_leak_or_are_no_partition_are_refused():
    with pytest.raises(ValueError, match="cv splits the rows of"):
        cross_val_predict_risk(LastValue(), X, y, cv=KFold(5), **WINDOWS)
    with pytest.raises(ValueError, match="in no test fold or in several"):
        cross_val_predict_risk(LastValue(), X, y, cv=GroupShuffleSplit(2), groups=X["id"], **WINDOWS)


def test_random_landmarks_estimate_the_time_averaged_score():
    last = subject_outcomes(X, y)["time"].quantile(0.9) - 3
    drawn = draw_landmarks(X, y, horizon=3, n_landmarks=20, random_state=0)
    np.testing.assert_array_equal(np.floor(20 * drawn / last), np.arange(20))
    assert (drawn != draw_landmarks(X, y, horizon=3, n_landmarks=20, random_state=1)).all()
    at_random, on_grid = (
        landmark_scorer(landmarks=times, horizon=3)(LastValue(), X, y)
        for times in (drawn, np.linspace(0, last, 100))
    )
    assert at_random == pytest.approx(on_grid, abs=0.002)


def test_random_landmarks_follow_the_unit_and_origin_of_time():
    moved = X.assign(time=12 * X["time"] + 5), pd.DataFrame({"event": y["event"], "time": 12 * y["time"] + 5})
    expected = 12 * draw_landmarks(X, y, horizon=3, random_state=0) + 5
    np.testing.assert_allclose(draw_landmarks(*moved, horizon=36, random_state=0), expected)
    with pytest.raises(ValueError, match="shorter horizon"):
        draw_landmarks(X, y, horizon=13)
