"""A landmark for each subject, units, the window of a risk, and a risk worked out by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import visitwise as vw
from visitwise import metrics
from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk

X, y = load_pbc(return_X_y=True, competing=True)
X = X[["id", "time", "log_bili", "albumin", "age", "sex"]]
SHARED = {"markers": ["log_bili", "albumin"], "covariates": "age", "horizon": 2, "cause": 2}
LINEAR = vw.LandmarkSurvivalPredictor(**SHARED)
SCALED = make_column_transformer(
    (StandardScaler(), ["albumin"]), remainder="passthrough", verbose_feature_names_out=False
).set_output(transform="pandas")
MODELS = {
    "linear": LINEAR,
    "in calendar time": clone(LINEAR).set_params(method="expected-hazard", strata="sex"),
    "with terms in time": clone(LINEAR).set_params(hazard_formula="average(log_bili) + albumin * landmark"),
    "stacked": vw.StackedLandmarkPredictor(**SHARED),
    "auto": vw.AutoLandmarkPredictor(**SHARED),
    "recalibrated": vw.RecalibratedPredictor(clone(LINEAR).fit(X, y)),
    "search": GridSearchCV(
        make_pipeline(SCALED, LINEAR), {"landmarksurvivalpredictor__alpha": [1]}, cv=SubjectKFold(2)
    ),
}
# Between visits, at a visit, before the first, and for some after the end of follow-up.
LANDMARKS = pd.Series(np.random.default_rng(0).uniform(0, 6, 12), index=np.arange(12, 0, -1))
LANDMARKS[[2, 4, 5]] = X.loc[X["id"] == 2, "time"].iloc[2], 0, -1
FEW = (X["id"] <= 12).to_numpy()
TODAY = X[FEW].assign(as_of=X["id"].map(LANDMARKS))


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return clone(MODELS[request.param]).fit(X, y)


def one_by_one(method, **options):
    return pd.concat(
        method(X[X["id"] == i], y=y[X["id"] == i], landmark=s, **options)
        for i, s in LANDMARKS.sort_index().items()
        if 0 <= s < y["time"][X["id"] == i][0]
    )


def test_a_landmark_each_is_a_call_each(model):
    expected = one_by_one(lambda X, **options: vw.predict_risk(model, X, **options))
    assert 5 < len(expected) < 11
    for landmark in ("as_of", LANDMARKS):
        assert_series_equal(vw.predict_risk(model, TODAY, y=y[FEW], landmark=landmark), expected, rtol=1e-9)
    for name, options in [
        ("predict_restricted_mean", {}),
        ("explain", {}),
        ("predict_interval", {"times": [1]}),
    ]:
        if hasattr(model, name):
            found = getattr(model, name)(TODAY, y=y[FEW], landmark="as_of", **options)
            expected = one_by_one(getattr(model, name), **options)
            assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), rtol=1e-7)


def test_own_landmarks_see_no_later_row_in_any_order_or_partition(model):
    expected = vw.predict_risk(model, TODAY, landmark="as_of")
    later = TODAY["time"] > TODAY["as_of"]
    changed = TODAY.assign(albumin=TODAY["albumin"].mask(later, 1.0)).sample(frac=1, random_state=0)
    assert_series_equal(vw.predict_risk(model, changed, landmark="as_of"), expected)
    parts = dd.from_pandas(TODAY.set_index("id"), npartitions=3).reset_index()
    for landmark in ("as_of", LANDMARKS):
        assert_series_equal(vw.predict_risk(model, parts, landmark=landmark), expected)


@pytest.mark.parametrize(
    ("table", "landmark", "message"),
    [
        (TODAY, "today", "'today'"),
        (TODAY.assign(as_of=TODAY["time"]), "as_of", "'as_of'"),
        (TODAY.assign(as_of=TODAY["as_of"].mask(TODAY["id"] == 3)), "as_of", "'as_of'"),
        (TODAY, LANDMARKS.drop(3), r"1 subject"),
    ],
)
def test_a_landmark_that_is_missing_or_ambiguous_is_refused(table, landmark, message):
    with pytest.raises(ValueError, match=message):
        clone(LINEAR).fit(X, y).predict_risk(table, landmark=landmark)


@pytest.mark.parametrize("kind", [vw.LandmarkSurvivalPredictor, vw.AutoLandmarkPredictor])
def test_as_of_is_no_feature(kind):
    table = X[["id", "time", "log_bili"]]
    plain, dated = (
        kind(horizon=2, cause=2).fit(own, y) for own in (table, table.assign(as_of=y["time"] + 1))
    )
    assert_series_equal(dated.predict_risk(table, landmark=1), plain.predict_risk(table, landmark=1))


def test_durations_are_read_in_the_tables_unit():
    hours = X.copy()
    hours.attrs["units"] = {"time": "hours", "albumin": "g/dL"}
    hour = pd.Timedelta("1h")
    model = clone(LINEAR).set_params(horizon=2 * hour).fit(hours, y)
    assert model.units_ == hours.attrs["units"]
    expected = clone(LINEAR).fit(X, y).predict_risk(X, landmark=3)
    for table in (hours, X):  # without attrs, the unit is training's
        assert_series_equal(model.predict_risk(table, landmark=3 * hour, horizon=2 * hour), expected)
    plain, timed = (metrics.landmark_scorer(landmarks=[3 * one], horizon=2 * one) for one in (1, hour))
    assert timed(model, hours, y) == plain(model, hours, y)


def test_a_duration_in_an_unknown_unit_is_named():
    years, week = X.copy(), pd.Timedelta(days=7)
    years.attrs["units"] = {"time": "years"}
    with pytest.warns(UserWarning, match="'time' is unknown, so a duration is read in days"):
        model = make_pipeline(clone(SCALED), clone(LINEAR).set_params(horizon=week)).fit(years, y)
    with pytest.warns(UserWarning, match="read in days"):
        vw.predict_risk(model, X, landmark=1, horizon=week)


@pytest.mark.filterwarnings("error")
def test_risks_that_are_scored_in_another_window_are_named():
    model, outcomes = clone(LINEAR).set_params(process=vw.CarryForward()), metrics.subject_outcomes(X, y)
    window = {"landmark": 1, "horizon": 2, "cause": 2}
    out_of_fold = cross_val_predict_risk(model, X, y, landmarks=[1, 3], horizon=2, cv=2)
    for risk in (model.fit(X, y).predict_risk(X, landmark=1), out_of_fold[1]):
        for score in (metrics.landmark_brier_score, metrics.landmark_calibration):
            score(outcomes, risk, **window)
            for name, other in {"landmark": 3, "horizon": 1, "cause": 1}.items():
                with pytest.warns(
                    UserWarning, match=f"made for {name} {window[name]}, and is scored for {other}"
                ):
                    score(outcomes, risk, **window | {name: other})
    with pytest.warns(UserWarning, match="made for horizon 2"):
        metrics.compare_landmark_risks(out_of_fold, X, y, horizon=1, cause=2)


@pytest.mark.parametrize("method", ["landmark", "partial-likelihood"])
@pytest.mark.parametrize("strata", [None, "group"])
@pytest.mark.parametrize("competing", [False, True])
def test_a_risk_by_hand(method, strata, competing):
    table = X.assign(group=np.where(X["id"] % 3, "a", "b"))
    outcomes = load_pbc(return_X_y=True, competing=competing)[1]
    model = clone(LINEAR).set_params(process=vw.CarryForward(), method=method, strata=strata, cause=1)
    risks = model.fit(table, outcomes).predict_risk(table, landmark=3)
    baseline, start = model.baseline_hazard(), 0 if method == "landmark" else 3
    for i, last in table[FEW & (table["time"] <= 3)].groupby("id").last().iterrows():
        own = baseline[baseline["stratum"] == (last["group"] if strata else "all")]
        own = own.pivot(index="time", columns="cause", values="cumulative_hazard")
        ratios = [np.exp(model.summary(cause=k)["coef"] @ last[["log_bili", "albumin", "age"]]) for k in own]
        steps = np.diff(own.reindex(start + np.linspace(0, 2, 257), method="ffill"), axis=0) * ratios
        survival, risk = 1.0, 0.0
        for step in steps[steps.sum(axis=1) > 0]:
            risk += survival * (1 - np.exp(-step.sum())) * step[0] / step.sum()
            survival *= np.exp(-step.sum())
        assert_allclose(risks[i], risk, rtol=1e-9)
