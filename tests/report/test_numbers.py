"""A report's numbers are those of the public functions, for every kind of model and table."""

from unittest import mock

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import visitwise as vw
from visitwise import metrics
from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, y = load_pbc(return_X_y=True, competing=True)
X = X[["id", "time", "log_bili", "albumin", "age", "sex"]].assign(start=X["id"] % 3 * 0.75)
WEIGHTS = (X["id"] % 4 / 2).to_numpy()
SHARED = {"markers": ["log_bili", "albumin"], "covariates": "age + sex", "horizon": 2, "cause": 2}
LINEAR = vw.LandmarkSurvivalPredictor(**SHARED)
QUICK = clone(LINEAR).set_params(process=vw.CarryForward())
COX, FOLDS = "Cox on last values", {"landmarks": [1, 3], "cv": 3}


def piped(model):
    scale = make_column_transformer(
        (StandardScaler(), ["albumin"]), remainder="passthrough", verbose_feature_names_out=False
    )
    return Pipeline([("scale", scale.set_output(transform="pandas")), ("risk", model)])


@pytest.mark.parametrize(("entry", "weights"), [(None, None), ("start", WEIGHTS)])
def test_every_number_is_the_public_functions(entry, weights):
    model, cox = (clone(own).set_params(entry=entry) for own in (LINEAR, QUICK))
    other = clone(cox).set_params(markers=["albumin"])
    options = {"by": ["sex", "age"], "compare": {"other": other}, "thresholds": [0.1, 0.3]}
    report = vw.validation_report(model, X, y, **FOLDS, **options, sample_weight=weights)

    params = {} if weights is None else {"sample_weight": weights}
    risks = {
        name: cross_val_predict_risk(own, X, y, **FOLDS, horizon=2, params=params)
        for name, own in {"model": model, COX: cox, "other": other}.items()
    }
    for name, expected in risks.items():
        assert_frame_equal(report.risks[name], expected, rtol=1e-6)

    outcomes, subjects = (
        metrics.subject_outcomes(X, y, entry=entry),
        X.assign(weight=WEIGHTS).groupby("id").first(),
    )
    counted = subjects["age"][
        (outcomes["time"] > outcomes["entry"]) & (weights is None or subjects["weight"] > 0)
    ]
    assert report.cohort.iloc[0]["all"] == len(counted)
    tertile = np.searchsorted(counted.quantile([1 / 3, 2 / 3]), X["age"])
    for metric in ("brier", "auc"):
        scoring = {"horizon": 2, "metric": metric, "cause": 2, "entry": entry, "sample_weight": weights}
        assert_frame_equal(
            report.scores.loc[metric], metrics.compare_landmark_risks(report.risks, X, y, **scoring)
        )
        for name, levels in {"sex": X["sex"], "age": tertile}.items():
            expected = metrics.compare_landmark_risks(report.risks, X.assign(k=levels), y, by="k", **scoring)
            assert_allclose(report.subgroups.loc[name].xs(metric, level="metric")[expected.columns], expected)

    for landmark in (1, 3):
        window = {"landmark": landmark, "horizon": 2, "cause": 2}
        window["sample_weight"] = None if weights is None else subjects["weight"]
        risk = report.risks["model"][landmark]
        expected = metrics.landmark_thresholds(outcomes, risk, thresholds=[0.1, 0.3], **window)
        assert_frame_equal(report.thresholds.loc[landmark], expected)
        expected, found = (
            metrics.landmark_calibration(outcomes, risk, **window),
            report.calibration.loc[landmark],
        )
        assert_allclose(found.iloc[3:], [expected[name] for name in found.index[3:]])

        at_risk = outcomes.loc[counted.index].query("entry <= @landmark < time")
        ended = at_risk.loc[at_risk["time"] <= landmark + 2, "event"]
        assert found.iloc[:3].tolist() == [len(at_risk), (ended == 2).sum(), (ended == 1).sum()]

        women = subjects["sex"] == "f"
        window["sample_weight"] = None if weights is None else subjects["weight"][women]
        expected = metrics.landmark_calibration(outcomes[women], risk[women], **window)
        found = report.subgroups.loc["sex", "f", "slope", landmark, "model"]
        assert_allclose(found[["score", "se"]], [expected.slope, expected.slope_se])


def test_the_cohort_table_is_that_of_pandas_in_any_order():
    table = X.assign(albumin=X["albumin"].mask((X["time"] == 0) | (X["id"] < 30)))
    order = np.random.default_rng(0).permutation(len(X))
    found = vw.validation_report(QUICK, table.iloc[order], y[order], **FOLDS).cohort["event"]
    dead = table[y["event"] == 2]
    first = dead.groupby("id").first()
    expected = {
        ("id", "subjects"): len(first),
        ("time", "follow-up, median"): metrics.subject_outcomes(X, y).loc[first.index, "time"].median(),
        ("albumin", "upper quartile"): first["albumin"].quantile(0.75),
        ("albumin", "subjects without a value"): first["albumin"].isna().sum(),
        ("albumin", "share of rows missing"): dead["albumin"].isna().mean(),
        ("albumin", "values per subject"): dead["albumin"].count() / len(first),
        ("sex", "label: m"): (first["sex"] == "m").sum(),
    }
    assert {key: found.to_dict()[key] for key in expected} == pytest.approx(expected)


def test_each_model_is_fitted_once_a_fold_and_the_linear_one_once_more():
    kind = vw.LandmarkSurvivalPredictor
    with mock.patch.object(kind, "_keep", autospec=True, side_effect=kind._keep) as keep:
        page = vw.validation_report(LINEAR, X, y, **FOLDS, by="sex", compare={"other": QUICK}).to_html()
    assert keep.call_count == 3 * 3 + 1
    assert not hasattr(LINEAR, "coef_")
    whole = clone(LINEAR).fit(X, y)
    assert f"<td>{whole.coef_[0]:.4g}</td>" in page
    assert f"<td>{whole.baseline_hazard()['cumulative_hazard'].iloc[-1]:.5g}</td>" in page


def test_importances_are_the_mean_over_the_folds():
    model = vw.StackedLandmarkPredictor(process=vw.CarryForward(), **SHARED)
    page = vw.validation_report(model, X, y, **FOLDS).to_html()
    options = {"landmarks": [1, 3], "horizon": 2, "columns": ["log_bili"], "n_repeats": 2, "random_state": 0}
    losses = [
        metrics.landmark_permutation_importance(clone(model).fit(X.iloc[a], y[a]), X.iloc[b], y[b], **options)
        for a, b in SubjectKFold(3).split(X, y)
    ]
    assert f"<td>{pd.concat(losses)['importance'].mean():.4f}</td>" in page


@pytest.mark.parametrize("routed", [False, True])
def test_weights_reach_the_predictor_in_a_pipeline(routed):
    expected = vw.validation_report(QUICK, X, y, **FOLDS, sample_weight=WEIGHTS).scores
    with config_context(enable_metadata_routing=routed):
        model = Pipeline([("risk", clone(QUICK).set_fit_request(sample_weight=True) if routed else QUICK)])
        assert_frame_equal(vw.validation_report(model, X, y, **FOLDS, sample_weight=WEIGHTS).scores, expected)


def test_a_search_shows_what_each_fold_chose():
    grid = {"risk__markers": [["albumin"], ["log_bili", "albumin"]]}
    search = GridSearchCV(piped(QUICK), grid, cv=SubjectKFold(2))
    report = vw.validation_report(search, X, y, **FOLDS, sample_weight=WEIGHTS + 1)
    assert report.to_html().count("risk__markers = [&#39;log_bili&#39;, &#39;albumin&#39;]") == 3 + 1
    assert_frame_equal(report.risks[COX], report.risks["model"], rtol=1e-6)


def test_a_raw_table_has_its_cox_model_too():
    raw = X.drop(columns="start").assign(
        age=X["age"].mask(X["id"] % 9 == 0),
        copy=X["albumin"],
        grade=pd.cut(X["log_bili"], 3, labels=["low", "mid", "high"]).astype(object).mask(X.index % 2 == 1),
        ward=np.where(X["id"] < 3, "rare", np.where(X["id"] % 2, "a", "b")),
    )
    report = vw.validation_report(
        vw.AutoLandmarkPredictor(horizon=2, cause=2), raw, y, landmarks=[1, 3], cv=2
    )
    assert (report.scores.loc[("auc", "mean"), "score"][["model", COX]] > 0.8).all()
    assert report.cohort.loc[("ward", "rarer labels"), "all"] == 2


class Foreign(BaseEstimator):
    cause = 2

    def fit(self, X, y):
        self.scale_ = 4
        return self

    def predict_risk(self, X, *, landmark, horizon):
        return 1 / (1 + self.scale_ * np.exp(-X.groupby("id")["log_bili"].last()))


@pytest.mark.parametrize("model", [Foreign(), vw.RecalibratedPredictor(clone(QUICK).fit(X, y))])
def test_other_kinds_of_predictor(model):
    report = vw.validation_report(model, X, y, **FOLDS, horizon=2)
    assert_frame_equal(report.risks["model"], cross_val_predict_risk(model, X, y, **FOLDS, horizon=2))
    assert COX in report.risks
    assert "Importance:" in report.to_html()


def test_other_keys_frames_and_workers_give_the_same(capsys):
    expected = vw.validation_report(QUICK, X, y, **FOLDS, by="sex")
    table = X.rename(columns={"id": "patient", "time": "years"})
    model = clone(QUICK).set_params(id_col="patient", time_col="years")
    with joblib.parallel_config(backend="threading"):
        found = vw.validation_report(model, pl.from_pandas(table), y, **FOLDS, by="sex", n_jobs=2, verbose=1)
    assert_frame_equal(found.scores, expected.scores)
    assert_allclose(found.subgroups, expected.subgroups)
    assert_allclose(found.cohort, expected.cohort)
    assert "3/3" in capsys.readouterr().err


def test_a_fitted_model_is_not_fitted_again_and_its_data_are_checked():
    old = (X["id"] <= 150).to_numpy()
    model, new = clone(LINEAR).fit(X[old], y[old]), X[~old].assign(albumin=10 * X["albumin"])
    with pytest.warns(vw.DataShiftWarning):
        report = vw.validation_report(model, new, y[~old], landmarks=[1, 3], cv="prefit")
    assert_allclose(report.risks["model"][3].dropna(), model.predict_risk(new, y=y[~old], landmark=3))
    assert "likely a mistake, in albumin" in str(report)
    assert f"<td>{model.coef_[0]:.4g}</td>" in report.to_html()


@pytest.mark.parametrize("landmarks", [[1, 13, 50], [50], [-1, 1]])
def test_too_few_events_are_shown_as_such(landmarks):
    table = X.assign(site=np.select([X["id"] < 3, X["id"] > 310], ["tiny", None], "large"))
    report = vw.validation_report(QUICK, table, y, landmarks=landmarks, cv=2, by="site")
    assert report.calibration.index.tolist() == landmarks
    assert report.subgroups.index.unique("level").tolist() == ["large", "tiny", "(missing)"]
    assert "too few events" in str(report)
    assert report.to_html().count("Too few events") > 2 * len(landmarks)


def test_the_pages_average_leaves_out_what_it_does_not_show():
    report = vw.validation_report(QUICK, X, y, landmarks=[1, 11], cv=2, min_count=10)
    auc = report.scores.loc["auc"].xs("model", level="model")["score"]
    assert abs(auc["mean"] - auc.loc[1]) > 0.002
    assert f"On average its AUC is {auc.loc[1]:.3f} " in str(report)


def test_only_the_columns_behind_a_pipelines_are_described():
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=False), ["sex"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    model = Pipeline([("encode", encode), ("risk", clone(QUICK).set_params(covariates="sex_m"))])
    report = vw.validation_report(model, X.assign(record=700_000 + X["id"]), y, **FOLDS)
    assert report.cohort.index.unique("column").tolist() == ["id", "time", "log_bili", "albumin", "sex"]


def test_a_model_without_columns_on_few_groups():
    model = vw.LandmarkSurvivalPredictor([], horizon=2, cause=2).fit(X, y)
    report = vw.validation_report(model, X, y, landmarks=[1], cv="prefit", groups=X["id"] % 3)
    assert list(report.risks) == ["model", COX]
    assert "AUC is 0.500" in report.to_html()


def test_a_cox_model_that_fails_is_reported():
    model = clone(QUICK).set_params(covariates="I(age * twice)")
    report = vw.validation_report(model, X.assign(twice=2 * X["age"]), y, **FOLDS)
    assert list(report.risks) == ["model"]
    assert "could not be fitted" in report.to_html()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "albumin"}, ValueError, "'albumin', which by names, differs"),
        ({"by": "id"}, ValueError, "holds ids"),
        ({"by": "sax"}, ValueError, "'sax'"),
        ({"by": X["sex"]}, TypeError, "by must name"),
        ({"cv": "fitted"}, ValueError, "prefit"),
        ({"cv": "prefit"}, NotFittedError, "not fitted"),
        ({"compare": {"model": QUICK}}, ValueError, "another name"),
        ({"compare": [QUICK]}, TypeError, "dict"),
        ({"compare": {"ridge": Ridge()}}, TypeError, "no predict_risk"),
        ({"compare": {"other": clone(QUICK).set_params(cause=1)}}, ValueError, "one cause"),
        ({"thresholds": [20]}, ValueError, "0.2 for 20%"),
        ({"min_count": -1}, ValueError, "min_count"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(options, error, message):
    with mock.patch.object(vw.LandmarkSurvivalPredictor, "fit") as fit, pytest.raises(error, match=message):
        vw.validation_report(QUICK, X, y, **FOLDS | options)
    fit.assert_not_called()
