import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise._tables.formula import Formula
from visitwise._tables.visits import read_visits

KEYS = {"id_col": "id", "time_col": "time"}
X = pd.DataFrame(
    {"id": list("bbbaa"), "time": [2, 0, 1, 5, 3], "x": [30, 10, np.nan, 50, 40], "w": [3, 1, 2, 5, 4]}
)
Y = np.array([7, 5, np.nan, np.nan, 6])


def learn(terms, frame=X, **options):
    formula = Formula.parse(terms, frame, time_col="time", **options)
    table = read_visits(frame, formula.columns, y=Y, **KEYS)
    return Design.learn(formula, table, intercept=False), table


def test_lags_and_counts_look_strictly_back_within_the_subject_and_skip_gaps():
    design, table = learn("lag(x, initial=-1) + lag(y) + n_visits()", visit_history=True)
    expected = [[10, 5, 1], [-1, 0, 0], [10, 5, 1], [40, 6, 1], [-1, 0, 0]]
    assert_array_equal(design.matrix(table)[table.user_rows], expected)


def test_a_spline_stays_flat_outside_its_training_range():
    design, table = learn("bs(w, df=3)")
    assert_allclose(
        design.matrix(read_visits(X.assign(w=99), design.columns, **KEYS)), design.matrix(table)[[1] * 5]
    )


def test_a_number_used_as_a_factor_refuses_a_new_value():
    design, _ = learn("C(w)")
    with pytest.raises(ValueError, match="category that training did not see: 9"):
        design.matrix(read_visits(X.assign(w=9), design.columns, **KEYS))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(w - np.mean(w))", "depends on other rows"),
        ("I(w > np.median(w))", "depends on other rows"),
        ("I(w / w.max())", "depends on other rows"),
        ("lag(y)", "Only a visit formula"),
        ("n_visits()", "Only a visit formula"),
        ("lag(log(w))", "lag takes one column"),
        ("w ~ time", "without 'y ~'"),
        ("w + weight", "'weight', which is not a column"),
        (["w + time"], "not a column"),
        ("log(time)", r"'log\(time\)'.* infinite in 1 row of 1 subject \(id 'b'\)"),
    ],
)
def test_a_faulty_formula_is_explained(terms, message):
    with pytest.raises(ValueError, match=message):
        design, table = learn(terms)
        design.matrix(table)


def test_a_function_of_single_rows_is_accepted():
    design, table = learn("np.minimum(w, 3) + center(w)")
    assert_allclose(
        design.matrix(table)[table.user_rows], np.column_stack([np.minimum(X["w"], 3), X["w"] - 3])
    )


def test_a_column_named_y_makes_the_outcomes_lag_ambiguous():
    with pytest.raises(ValueError, match="column named 'y'"):
        learn("lag(y)", X.assign(y=1), visit_history=True)


@pytest.mark.filterwarnings("error")
def test_rows_that_fill_different_markers_merge_without_a_word():
    frame = pd.DataFrame({"id": 1, "time": [0, 1, 0], "a": [1, 2, None], "b": [None, None, 3], "age": 50})
    table = read_visits(
        frame, [Column("a", allow_missing=True), Column("b", allow_missing=True), Column("age")], **KEYS
    )
    assert_array_equal(table.numbers(["a", "b", "age"]), [[1, 3, 50], [2, np.nan, 50]])
    assert table.user_rows.tolist() == [0, 1, 0]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_times_keep_their_decimals(dtype):
    times = np.arange(-50, 20_000) / 10
    frame = pd.DataFrame({"id": 1, "time": pd.Series(times).astype(dtype)})
    assert_array_equal(read_visits(frame, **KEYS).time, times)


@pytest.mark.parametrize("resolution", ["s", "ms", "us", "ns"])
def test_durations_are_read_in_days_at_any_resolution(resolution):
    frame = pd.DataFrame({"id": 1, "time": pd.to_timedelta([0, 36], unit="h").as_unit(resolution)})
    assert read_visits(frame, **KEYS).time.tolist() == [0, 1.5]


def test_an_arrays_reserved_column_is_no_term_under_either_spelling():
    formula = Formula.parse(None, pd.DataFrame(np.ones((2, 4))), time_col=1, reserved=[0, 1, "x3"])
    assert [column.name for column in formula.columns] == [2]
