"""A new table's mistakes are named, and its sicker patients are not."""

import warnings
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import visitwise as vw
from visitwise.datasets import load_pbc

pytestmark = pytest.mark.filterwarnings(
    "error::visitwise.DataShiftWarning", "ignore:.*past the last training"
)
ALL, OUTCOMES = load_pbc(return_X_y=True)
ALL = ALL[["id", "time", "bili", "albumin", "edema", "age", "sex"]]
ALL["sex"] = ALL["sex"].astype(str)
HELD_OUT = (ALL["id"] % 4 == 0).to_numpy()
X, y, NEW = ALL[~HELD_OUT], OUTCOMES[~HELD_OUT], ALL[HELD_OUT]
SHARED = {"markers": ["bili", "albumin", "edema"], "covariates": ["age", "sex"], "horizon": 2}
LINEAR = vw.LandmarkSurvivalPredictor(process=vw.CarryForward(), **SHARED)
MODELS = {
    "linear": LINEAR,
    "stacked": vw.StackedLandmarkPredictor(process=vw.CarryForward(), **SHARED),
    "auto": vw.AutoLandmarkPredictor(**SHARED),
    "recalibrated": vw.RecalibratedPredictor(clone(LINEAR).fit(X, y)),
    "pipeline": make_pipeline(LINEAR),
}
MISTAKES = [
    ("bili", NEW["bili"] * 17.1),
    ("bili", NEW["bili"] / 17.1),
    ("bili", np.nan),
    ("bili", NEW["bili"].where(NEW["time"] == 0)),
    ("albumin", -999.0),
    ("albumin", NEW["albumin"].mask(NEW["id"] % 8 == 0, 0)),
    ("albumin", NEW["albumin"] * 10),
    ("albumin", NEW["albumin"].where(NEW["time"] == 0, NEW["albumin"] * 10)),
    ("age", NEW["age"] * 365.25),
    ("edema", NEW["edema"] * 2 + 1),
    ("time", NEW["time"] * 12),
    ("time", NEW["time"] / 12),
]


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return clone(MODELS[request.param]).fit(X, y)


@pytest.fixture(scope="module")
def linear():
    return clone(LINEAR).fit(X, y)


def problems(model, table):
    found = vw.check_data(model, table)["problem"]
    return found.index[found != ""].tolist()


def shifts(method, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        method(*args, **options)
    return [str(own.message) for own in caught if own.category is vw.DataShiftWarning]


def test_held_out_patients_are_no_problem_however_ill(model):
    for table in (NEW, NEW[OUTCOMES["event"][HELD_OUT]]):
        assert problems(model, table) == []
        assert shifts(vw.predict_risk, model, table, landmark=3) == []


def test_hardly_any_single_patient_gets_a_warning(linear):
    assert sum(len(shifts(linear.predict, own)) for _, own in ALL.groupby("id")) <= 3


@pytest.mark.parametrize(("column", "values"), MISTAKES)
def test_a_mistake_is_named_and_no_other_column(model, column, values):
    table = NEW.assign(**{column: values})
    assert problems(model, table) == [column]
    (message,) = shifts(vw.predict_risk, model, table, landmark=3)
    assert f"- {column!r}:" in message


def test_every_method_warns_once_a_call(model):
    table = NEW.assign(albumin=10 * NEW["albumin"], bili=np.nan)
    at_landmark = ["predict_risk", "predict_restricted_mean", "predict_interval", "explain"]
    for name in [*at_landmark, "predict", "predict_survival_function", "predict_cumulative_hazard_function"]:
        if hasattr(model, name):
            (message,) = shifts(
                getattr(model, name), table, **({"landmark": 1} if name in at_landmark else {})
            )
            assert "'albumin'" in message
            assert "'bili'" in message
    parts = dd.from_pandas(table.set_index("id"), npartitions=2).reset_index()
    assert len(shifts(vw.predict_risk, model, parts, landmark=1)) == 1


def test_years_for_days_are_named_in_patients_who_have_just_entered():
    in_days = X.assign(time=365.25 * X["time"]), pd.DataFrame(y).assign(time=365.25 * y["time"])
    assert problems(clone(LINEAR).set_params(horizon=730).fit(*in_days), NEW[NEW["time"] <= 1]) == ["time"]


def test_one_patient_is_enough_for_a_narrow_marker(linear):
    one = NEW[NEW["id"] == 8]
    assert problems(linear, one.assign(albumin=10 * one["albumin"])) == ["albumin"]


def test_labels_match_whatever_their_case_and_others_are_named(model):
    expected = vw.predict_risk(model, NEW, landmark=1)
    assert_series_equal(
        vw.predict_risk(model, NEW.assign(sex=" " + NEW["sex"].str.upper()), landmark=1), expected
    )
    table = vw.check_data(model, NEW.assign(sex=NEW["sex"].replace("m", "male")))
    assert table.loc["sex", "unseen_labels"] == ["male"]
    assert "'male'" in table.loc["sex", "problem"]
    assert problems(model, NEW.assign(sex=(NEW["sex"] == "m") + 1)) == ["sex"]


def test_labels_that_differ_by_case_in_training_stay_apart():
    table = X.assign(sex=X["sex"].map({"f": "a", "m": "A"}))
    renamed, plain = clone(LINEAR).fit(table, y), clone(LINEAR).fit(X, y)
    assert_series_equal(renamed.predict_risk(table, landmark=1), plain.predict_risk(X, landmark=1))


def test_a_stated_unit_needs_no_change_in_the_values():
    then, now = X.copy(), NEW.copy()
    then.attrs["units"] = {"bili": "µmol/L", "albumin": "g/dL"}
    now.attrs["units"] = {"bili": "umol/l", "albumin": "g/L"}
    assert problems(clone(LINEAR).fit(then, y), now) == ["albumin"]


def test_the_table_is_that_of_pandas_in_any_order(linear):
    new = NEW.assign(bili=NEW["bili"].mask(NEW["time"] > 5))
    table = vw.check_data(linear, new)
    assert_frame_equal(vw.check_data(linear, new.sample(frac=1, random_state=0)), table)
    for prefix, own in {"training_": X, "": new}.items():
        expected = [
            own["bili"].median(),
            own["bili"].isna().mean(),
            own["bili"].count() / own["id"].nunique(),
        ]
        found = [table.loc["bili", prefix + name] for name in ("median", "missing", "frequency")]
        assert found == pytest.approx(expected, rel=5e-3 if prefix else 1e-12)
    assert vw.check_data(linear, NEW.assign(bili=1000.0)).loc["bili", "outside_range"] == 1


def test_the_summaries_do_not_hold_an_extreme_subject():
    def summary(extreme):
        table = X.assign(albumin=X["albumin"].mask(X["id"] == 1, extreme))
        return clone(LINEAR).fit(table, y)._fit_record.summary

    one, other = summary(7.0), summary(9.0)
    np.testing.assert_array_equal(one.bounds, other.bounds)
    np.testing.assert_array_equal(one.spreads, other.spreads)


def test_a_model_without_summaries_predicts_and_asks_for_a_refit(linear):
    older = clone(LINEAR).fit(X, y)
    older._fit_record = replace(older._fit_record, summary=None)
    assert_series_equal(older.predict_risk(NEW, landmark=1), linear.predict_risk(NEW, landmark=1))
    with pytest.raises(ValueError, match="Refit"):
        vw.check_data(older, NEW)
