import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from stand_ins import LastValue, Spy, last_value_risks

from visitwise import predict_risk
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold

X, y = load_pbc(return_X_y=True)
X = X[["id", "time", "log_bili", "age"]]
AT_5 = {"landmark": 5, "horizon": 3}
EXPECTED = last_value_risks(X, [5])[5]


def scale(*columns):
    return make_column_transformer(
        (StandardScaler(), list(columns)), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")


def search(estimator, **options):
    scoring = landmark_scorer(landmarks=2, horizon=3)
    return GridSearchCV(estimator, {}, scoring=scoring, cv=SubjectKFold(2), **options)


def test_risks_come_from_the_rows_up_to_the_landmark():
    pd.testing.assert_series_equal(predict_risk(LastValue(), X, **AT_5), EXPECTED.rename("risk"))


def test_y_keeps_those_at_risk_and_a_late_entrant_is_left_out():
    keep = ((X["id"] != 2) | (X["time"] > 5)).to_numpy()
    risk = predict_risk(LastValue(), X[keep], y=y[keep], **AT_5)
    assert risk.index.tolist() == sorted(set(X["id"][y["time"] > 5]) - {2})
    assert predict_risk(LastValue(), X, landmark=-1, horizon=3).empty


def test_a_visit_on_the_landmark_counts_and_an_event_on_it_ends_the_risk():
    visits = pd.DataFrame({"id": [1, 1, 2], "time": [0, 5, 0], "log_bili": [9.0, 2.5 / 1.2, 0]})
    outcomes = pd.DataFrame({"event": [0, 0, 1], "time": [6, 6, 5]})
    assert predict_risk(LastValue(), visits, y=outcomes, **AT_5).to_dict() == pytest.approx({1: 0.5})


def test_along_visits_shows_the_rows_up_to_the_horizon():
    spy = Spy()
    predict_risk(spy, X, along_visits=True, **AT_5)
    ((seen, _, options),) = spy.calls
    assert options == {"along_visits": True}
    pd.testing.assert_frame_equal(seen, X[X["time"] <= 8])


def test_any_nesting_of_searches_pipelines_and_frozen_estimators_is_opened_in_order():
    add, double = (
        FunctionTransformer(lambda X, f=f: X.eval(f"log_bili = log_bili {f}")) for f in ("+ 1", "* 2")
    )
    inner = search(make_pipeline("passthrough", double, make_pipeline(scale("age"), LastValue())))
    model = FrozenEstimator(search(make_pipeline(add, inner)).fit(X, y))
    expected = last_value_risks(X.eval("log_bili = 2 * (log_bili + 1)"), [5])[5]
    np.testing.assert_allclose(predict_risk(model, X, **AT_5), expected)


def test_a_step_cannot_look_ahead():
    peek = FunctionTransformer(lambda X: X.assign(log_bili=X.groupby("id")["log_bili"].transform("last")))
    np.testing.assert_allclose(predict_risk(make_pipeline(peek, LastValue()).fit(X, y), X, **AT_5), EXPECTED)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.sample(frac=1, random_state=0).set_axis(np.zeros(len(X))),
        lambda X: X.assign(id=X["id"].map("p{:03}".format)),
        lambda X: X.astype({"id": "category"}),
        lambda X: X.assign(id=X["id"] + 2**60),
        lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
    ],
)
def test_any_kind_of_table_reaches_the_steps_as_it_came(convert):
    table = convert(X)
    model = make_pipeline(FunctionTransformer(), Spy()).fit(table)
    np.testing.assert_allclose(predict_risk(model, table, **AT_5), EXPECTED)
    assert type(model[-1].calls[0][0]) is type(table)


def test_an_array_is_keyed_by_position_and_a_step_may_move_the_keys():
    steps = make_column_transformer((StandardScaler(), [3]), remainder="passthrough")
    model = make_pipeline(steps, LastValue(3, id_col=1, time_col=2)).fit(X.to_numpy())
    np.testing.assert_allclose(predict_risk(model, X.to_numpy(), id_col=0, time_col=1, **AT_5), EXPECTED)


def test_durations_are_read_in_days():
    table = X.assign(time=pd.to_timedelta(X["time"], unit="D"))
    risk = predict_risk(LastValue(), table, landmark=pd.Timedelta(days=5), horizon=pd.Timedelta(hours=72))
    np.testing.assert_allclose(risk, EXPECTED)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (scale("time"), "column 'time' that reaches LastValue differs"),
        (scale("id"), "column 'id' that reaches LastValue differs"),
        (FunctionTransformer(lambda X: X[1:]), "must keep every row"),
        (FunctionTransformer(lambda X: X.drop(columns="time")), "no column 'time'"),
    ],
)
def test_steps_that_change_the_keys_are_refused(step, message):
    with pytest.raises(ValueError, match=f"{message}.*pass the id and time columns through"):
        predict_risk(make_pipeline(step, LastValue()).fit(X, y), X, **AT_5)


def test_a_predictor_keyed_by_another_column_is_refused():
    with pytest.raises(ValueError, match="'days' that reaches LastValue differs .* which time_col names"):
        predict_risk(LastValue(time_col="days"), X.eval("days = time * 365"), **AT_5)


def test_what_cannot_predict_is_named():
    with pytest.raises(TypeError, match="LinearRegression has no predict_risk"):
        predict_risk(make_pipeline(LinearRegression()), X, **AT_5)
    with pytest.raises(NotFittedError):
        predict_risk(search(LastValue()), X, **AT_5)
    with pytest.raises(ValueError, match="refit=True"):
        predict_risk(search(LastValue(), refit=False).fit(X, y), X, **AT_5)
    with pytest.raises(ValueError, match="must be positive"):
        predict_risk(LastValue(), X, landmark=5, horizon=0)


def test_a_third_partys_answer_is_aligned_by_id_or_refused():
    class Altered(LastValue):
        def predict_risk(self, X, **window):
            return self.alter(super().predict_risk(X, **window))

    model = Altered()
    model.alter = lambda risk: risk.iloc[::-1]
    np.testing.assert_allclose(predict_risk(model, X, **AT_5), EXPECTED)
    model.alter = lambda risk: risk.drop(7)
    with pytest.raises(ValueError, match=r"no risk \(NaN\) at landmark 5 for 1 subject \(id 7\)"):
        predict_risk(model, X, **AT_5)
    model.alter = np.asarray
    with pytest.raises(TypeError, match="Series indexed by subject id"):
        predict_risk(model, X, **AT_5)
