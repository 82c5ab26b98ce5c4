import numpy as np
import pandas as pd
import polars as pl
import pytest
from stand_ins import LastValue, Spy

from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_permutation_importance, landmark_scorer

X, y = load_pbc(return_X_y=True)
X = X[["id", "time", "log_bili", "sex", "chol"]]
OPTIONS = {"landmarks": [2, 5], "horizon": 3, "n_repeats": 3, "random_state": 0}


def labelled_visits(counts):
    """The marker `a` is 100 times the id plus the visit's number, and `b` is minus that."""
    table = pd.DataFrame([(i, k) for i, n in enumerate(counts) for k in range(n)], columns=["id", "time"])
    table["a"] = 100.0 * table["id"] + table["time"]
    return table.assign(b=-table["a"])


def moved_tables(table, columns, landmark):
    spy, outcomes = Spy("a", slope=0), pd.DataFrame({"event": table["id"] % 2, "time": 20 + table["id"]})
    options = {"landmarks": landmark, "horizon": 1, "columns": columns, "random_state": 0}
    landmark_permutation_importance(spy, table, outcomes, **options)
    return [seen for seen, _, _ in spy.calls[1:]]


def test_the_used_marker_loses_what_a_random_ranking_does_and_other_columns_nothing():
    table = landmark_permutation_importance(LastValue(), X, y, metric="auc", **OPTIONS | {"n_repeats": 10})
    auc = landmark_scorer("auc", landmarks=[2, 5], horizon=3)(LastValue(), X, y)
    assert table.index[0] == "log_bili"
    assert table.loc["log_bili", "importance"] == pytest.approx(auc - 0.5, abs=0.04)
    assert (table.loc[["sex", "chol"]] == 0).all(axis=None)


def test_whole_histories_move_and_nothing_comes_from_the_future():
    table = labelled_visits([6] * 8)
    past = table[table["time"] <= 3]
    for seen in moved_tables(table, ["a"], 3):
        pd.testing.assert_frame_equal(seen.drop(columns="a"), past.drop(columns="a"))
        histories = seen["a"].to_numpy().reshape(8, 4).tolist()
        assert histories != sorted(histories) == past["a"].to_numpy().reshape(8, 4).tolist()


def test_histories_of_other_lengths_keep_their_order_and_ends_and_a_group_moves_together():
    counts = [2, 3, 5, 9, 4, 7]
    for seen in moved_tables(labelled_visits(counts), {"both": ["a", "b"]}, 10):
        assert (seen["a"] == -seen["b"]).all()
        for _, values in seen.groupby("id")["a"]:
            donor = int(values.iloc[0] // 100)
            assert values.is_monotonic_increasing
            assert values.iloc[[0, -1]].tolist() == [100 * donor, 100 * donor + counts[donor] - 1]


def test_a_visit_that_is_spread_over_rows_gets_one_value():
    wide = labelled_visits([3] * 5)
    for seen in moved_tables(pd.concat([wide.drop(columns="a"), wide.drop(columns="b")]), ["a"], 5):
        assert (seen.groupby(["id", "time"])["a"].count() == 1).all()
        assert sorted(seen["a"].dropna()) == wide["a"].tolist()


def test_importance_ignores_row_order_and_the_kind_of_table():
    expected = landmark_permutation_importance(LastValue(), X, y, **OPTIONS)
    assert expected.loc["log_bili", "importance"] > 0.05
    for table, target in [(X.iloc[::-1].set_axis(np.zeros(len(X))), y[::-1]), (pl.from_pandas(X), y)]:
        pd.testing.assert_frame_equal(
            landmark_permutation_importance(LastValue(), table, target, **OPTIONS), expected
        )
    keys = {"id_col": 0, "time_col": 1}
    found = landmark_permutation_importance(
        LastValue(2, **keys), X.iloc[:, :3].to_numpy(), y, **keys, **OPTIONS
    )
    np.testing.assert_allclose(found.loc[2], expected.loc["log_bili"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [(["time"], "cannot be moved"), (["bili"], "no column 'bili'"), ([["sex", "chol"]], "name the group")],
)
def test_columns_that_cannot_move_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        landmark_permutation_importance(LastValue(), X, y, columns=columns, **OPTIONS)
