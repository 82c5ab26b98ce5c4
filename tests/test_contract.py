"""What every estimator does with each kind of input, and what it owes to scikit-learn."""

import copy
import inspect
import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from all_estimators import SETUPS, make_cohort
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

import visitwise
from visitwise.model_selection import SubjectKFold

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*past the last training follow-up", "ignore:.*undefined .NaN. at"
)
# It takes missing, constant and unseen covariates, and learns their shapes: survival/auto/test_auto.py shows how.
AUTO = ("AutoLandmarkPredictor", "AutoLandmarkPredictor, fast")


class Subject:
    """An estimator, its cohort, and its fit to the clean table."""

    def __init__(self, name):
        self.name, self.make, self.outcome = name, SETUPS[name], SETUPS[name].outcome
        self.X, self.y = make_cohort(self.outcome)
        self.fitted = self.make().fit(self.X, self.y)
        self.expected = self.fitted.predict(self.X)

    def check_same(self, X, y=None, rows=slice(None), **settings):
        model = self.make(**settings).fit(X, self.y if y is None else y)
        assert_allclose(model.predict(X), self.expected[rows], rtol=1e-6, atol=1e-7)


@pytest.fixture(scope="module", params=SETUPS)
def it(request):
    return Subject(request.param)


def test_the_shared_tests_cover_every_estimator():
    estimators = {name for name in visitwise.__all__ if hasattr(getattr(visitwise, name), "fit")}
    # That one takes a fitted estimator and no terms, so survival/test_recalibrated.py holds its contract.
    assert estimators - {"RecalibratedPredictor"} == {name.split(",")[0] for name in SETUPS}


def test_the_constructor_only_stores_its_arguments(it):
    for check in (
        "parameters_default_constructible",
        "no_attributes_set_in_init",
        "get_params_invariance",
        "set_params",
    ):
        getattr(estimator_checks, f"check_{check}")(it.name, it.make())
    _, *others = inspect.signature(type(it.fitted)).parameters.values()
    assert all(parameter.kind is parameter.KEYWORD_ONLY for parameter in others)
    assert [it.fitted.id_col, it.fitted.time_col] == ["id", "time"]


def test_fitting_changes_neither_the_input_nor_the_settings(it):
    X, y, model = it.X.copy(), it.y.copy(), it.make()
    settings = repr(model.get_params())
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert model.fit(X, y) is model
    assert len(model.predict(X)) == len(X)
    assert np.isfinite(model.score(X, y))
    pd.testing.assert_frame_equal(X, it.X)
    assert_array_equal(y, it.y)
    assert repr(model.get_params()) == settings
    assert (model.n_features_in_, list(model.feature_names_in_), model.n_subjects_) == (
        X.shape[1],
        list(X),
        60,
    )


def test_a_refit_forgets_the_first_fit(it):
    model = copy.deepcopy(it.fitted).fit(*make_cohort(it.outcome, seed=1))
    assert_array_equal(model.fit(it.X, it.y).predict(it.X), it.expected)


def test_every_summary_has_the_same_form(it):
    if it.name in ("StackedLandmarkPredictor", *AUTO):
        assert not hasattr(it.fitted, "summary")
        return
    table = it.fitted.summary()
    assert list(table) == ["coef", "se", "z", "p_value", "ci_low", "ci_high"]
    assert table.index.tolist() == list(it.fitted.terms_)
    assert_allclose(table["coef"], it.fitted.coef_)


def test_a_search_over_formulas_runs_in_a_pipeline_and_predicts_out_of_fold(it):
    pipeline = make_pipeline(FunctionTransformer(), it.make())
    argument = next(name for name, value in pipeline.get_params().items() if value == ["x", "group"])
    search = GridSearchCV(
        pipeline,
        {argument: ["x", "x + group" if it.name in AUTO else "x + I(x**2)"]},
        cv=SubjectKFold(2),
        error_score="raise",
    ).fit(it.X, it.y)
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    predicted = cross_val_predict(it.make("x"), it.X, it.y, cv=SubjectKFold(2))
    train, test = next(SubjectKFold(2).split(it.X, it.y))
    assert_allclose(predicted[test], it.make("x").fit(it.X.iloc[train], it.y[train]).predict(it.X.iloc[test]))


def test_scoring_other_rows_of_the_training_subjects_warns(it):
    late = (it.X.groupby("id").cumcount() >= 2).to_numpy()
    model = it.make().fit(it.X[~late], it.y[~late])
    with pytest.warns(UserWarning, match="fitted on other rows.*SubjectKFold"):
        model.score(it.X[late], it.y[late])


def test_shuffled_rows_an_odd_index_and_moved_columns_give_the_same(it):
    order = np.random.default_rng(0).permutation(len(it.X))
    it.check_same(it.X.iloc[order, ::-1].set_axis(["same"] * len(order)), it.y[order], order)


@pytest.mark.parametrize(
    "recast",
    [
        lambda X: X.assign(id="p" + X["id"].astype(str).str.zfill(3), group=X["group"].astype("category")),
        lambda X: X.assign(id=pd.Categorical(X["id"]), z=X["z"] > 0, x=X["x"].astype("float32")),
        lambda X: X.assign(id=X["id"] + 2**62, group=X["group"].astype(object)),
        lambda X: X.convert_dtypes(),
        lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda X: X.assign(
            time=pd.to_timedelta(X["time"], unit="D"), end=pd.to_timedelta(X["end"], unit="D")
        ),
        lambda X: X.assign(x=X["x"] * 1e11 + 3e11),
        lambda X: X.assign(x=X["x"] + 2020),
    ],
    ids=[
        "text",
        "categories",
        "large ids",
        "nullable",
        "arrow",
        "polars",
        "pyarrow",
        "durations",
        "platelets",
        "year",
    ],
)
def test_other_types_and_sizes_of_column_give_the_same(it, recast):
    it.check_same(recast(it.X))


def test_an_array_names_its_columns_by_position(it):
    position = {name: k for k, name in enumerate(it.X)}
    settings = {
        key: [position[name] for name in value] if isinstance(value, list) else position[value]
        for key, value in it.make().get_params(deep=False).items()
        if isinstance(value, list) or (isinstance(value, str) and value in position)
    }
    # A number given for these two is a value, so an array's column is named as in a formula.
    settings |= {
        key: f"x{settings[key]}" for key in ("end_of_followup", "sampling_probability") if key in settings
    }
    it.check_same(it.X.to_numpy(), **settings)


def test_a_columns_name_is_never_evaluated(it):
    names = {"x": "âge (y) [log.10] + 1/0", "group": "exit()"}
    X = it.X.rename(columns=names)
    it.check_same(X, terms=names.values())
    it.check_same(X, terms=" + ".join(f"`{name}`" for name in names.values()))


def test_another_unit_and_origin_of_time_give_the_same(it):
    X, y = it.X.assign(time=it.X["time"] * 24 + 2000, end=it.X["end"] * 24 + 2000), it.y.copy()
    if it.outcome != "number":
        y["time"] = y["time"] * 24 + 2000 * (it.outcome == "survival")
    predicted = it.make(unit=24, origin=2000).fit(X, y).predict(X)
    assert_allclose(predicted - np.log(24) * (it.outcome == "gap"), it.expected, rtol=1e-6, atol=1e-7)


def test_repeated_rows_are_averaged_with_a_warning_in_any_order(it):
    rows = np.r_[np.arange(len(it.X)), np.flatnonzero(it.X["m1"].notna())[:3]]
    if it.outcome == "gap":  # two gaps cannot start at once, and their mean would be neither
        with pytest.raises(ValueError, match="id"):
            it.make().fit(it.X.iloc[rows], it.y[rows])
        return
    for order in (rows, rows[::-1]):
        with pytest.warns(UserWarning, match="6 rows of .* repeat an id and time.*averaged"):
            it.check_same(it.X.iloc[order], it.y[order], order)


def test_a_level_that_is_absent_at_prediction_is_fine_and_a_new_one_is_named(it):
    some = (it.X["group"] != "a").to_numpy()
    assert_allclose(it.fitted.predict(it.X[some]), it.expected[some])
    with (
        nullcontext()
        if it.name in AUTO
        else pytest.raises(
            ValueError, match="'group' has a category that training did not see.*'d'.*one fold"
        )
    ):
        it.fitted.predict(it.X.replace({"group": {"c": "d"}}))


def spoil(column, value):
    return lambda X: X.assign(**{column: X[column].astype(object).where(X["id"] != 7, value).infer_objects()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoil("id", np.nan), "'id' is missing.* 2 rows.*Fill in"),
        (spoil("time", np.nan), "'time' is missing.* 2 rows of 1 subject .id 7.*Fill in"),
        (spoil("x", np.nan), "'x' is missing.* 2 rows of 1 subject .id 7.*Fill"),
        (spoil("group", None), "'group' is missing.* 2 rows of 1 subject .id 7"),
        (spoil("x", np.inf), "'x' is infinite in 2 rows of 1 subject .id 7"),
        (spoil("x", "<0.1"), "'x' holds text.*'<0.1'"),
        (lambda X: X.assign(x=X["x"].astype(str).str.replace(".", ",")), "'x' holds text.*'-0,15625'"),
        (lambda X: X.assign(x=" " + X["id"].astype(str)), "'x' holds text.*' 0'"),
        (
            lambda X: X.assign(time=pd.Timestamp("2020") + pd.to_timedelta(X["time"], unit="D")),
            "'time' holds dates.*make_visit_table",
        ),
        (lambda X: X.drop(columns="id"), "no column 'id'.*id_col.*Pipeline"),
        (lambda X: X.drop(columns="x"), "'x'.* not a column"),
        (lambda X: X.assign(x=3.0), "constant or collinear.*'x'"),
        (lambda X: X.assign(x=X["group"] == "b"), "constant or collinear.*'x', 'group.T.b.'"),
        (lambda X: X.assign(group="a"), "'group'.* is constant"),
        (lambda X: X.iloc[:0], "no rows"),
    ],
)
def test_a_faulty_table_gets_an_error_that_names_the_column(it, change, message):
    is_taken = it.name in AUTO and re.match("'(x|group)' is missing|.*constant", message)
    with nullcontext() if is_taken else pytest.raises(ValueError, match=message):
        it.make().fit(change(it.X), it.y)


@pytest.mark.filterwarnings("error::UserWarning")
def test_one_subject_is_too_few_for_errors_by_subject(it):
    X = it.X.assign(id=1, time=np.arange(len(it.X)) / 100, end=5.0)
    with pytest.raises(UserWarning, match="only 1 subject"):
        clone(it.fitted).fit(X, it.y)
