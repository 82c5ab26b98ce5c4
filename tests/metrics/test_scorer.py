import pickle

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from stand_ins import LastValue, Spy, last_value_risks

from visitwise.datasets import load_pbc
from visitwise.metrics import (
    landmark_auc_score,
    landmark_brier_score,
    landmark_report,
    landmark_scorer,
    subject_outcomes,
)
from visitwise.model_selection import SubjectKFold

X, y = load_pbc(return_X_y=True)
CAUSES = load_pbc(competing=True).target
WINDOWS = {"landmarks": [2, 5, 8], "horizon": 3}
SIGNS = {"brier": -1, "integrated_brier": -1, "brier_skill": 1, "auc": 1, "concordance": 1}


def test_the_report_equals_riskregressions():
    report = landmark_report(LastValue(), X, y, **WINDOWS)
    assert report["n_at_risk"].to_dict() == {2: 278, 5: 202, 8: 104}
    np.testing.assert_allclose(report["brier"], [0.12555384433, 0.12634577008, 0.20218989598], atol=1e-10)
    np.testing.assert_allclose(
        report["null_brier"], [0.18710422953, 0.17809700652, 0.21256051827], atol=1e-10
    )
    np.testing.assert_allclose(report["auc_se"], [0.021841320224, 0.047100319619, 0.067070177622], rtol=1e-5)
    np.testing.assert_allclose(report["brier_skill"], 1 - report["brier"] / report["null_brier"])
    inside = subject_outcomes(X, y).query("5 < time <= 8")["event"]
    assert report.loc[5, ["n_cases", "n_censored"]].tolist() == [inside.sum(), (~inside).sum()]


@pytest.mark.parametrize("options", [{}, {"cause": 2, "censoring_formula": ["age", "log_bili"]}])
def test_each_scorer_is_the_reports_mean_with_losses_negated_and_survives_pickling(options):
    target = CAUSES if options else y
    report = landmark_report(LastValue(), X, target, **WINDOWS, **options)
    for metric, sign in SIGNS.items():
        scorer = pickle.loads(pickle.dumps(landmark_scorer(metric, **WINDOWS, **options)))
        assert scorer(LastValue(), X, target) == pytest.approx(sign * report[metric].mean())
    given = subject_outcomes(X, target), last_value_risks(X, [5])[5]
    assert report.loc[5, "auc"] == landmark_auc_score(*given, landmark=5, horizon=3, X=X, **options)


def test_the_integrated_brier_score_is_the_mean_over_shorter_horizons():
    outcomes = subject_outcomes(X, y)
    briers = [
        landmark_brier_score(outcomes, last_value_risks(X, [5], t)[5], landmark=5, horizon=t)
        for t in np.arange(0.03, 3, 0.06)
    ]
    scorer = landmark_scorer("integrated_brier", landmarks=5, horizon=3)
    assert scorer(LastValue(), X, y) == pytest.approx(-np.mean(briers))


def test_the_estimator_sees_only_the_past_of_those_at_risk():
    spy = Spy()
    landmark_scorer(**WINDOWS)(spy, X, y)
    assert [seen.index.tolist() for seen, _, _ in spy.calls] == [
        X.index[(X["time"] <= s) & (y["time"] > s)].tolist() for s in (2, 5, 8)
    ]


def test_scores_ignore_row_order_and_the_names_of_ids_and_keys():
    order = np.random.default_rng(0).permutation(len(X))
    keys = {"id_col": "patient no.", "time_col": "année"}
    table = (
        X.assign(id=X["id"].astype(str)).rename(columns={"id": "patient no.", "time": "année"}).iloc[order]
    )
    for metric in ("brier", "auc", "concordance"):
        expected = landmark_scorer(metric, **WINDOWS)(LastValue(), X, y)
        found = landmark_scorer(metric, **WINDOWS, **keys)(LastValue(**keys), table, y[order])
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("routing", [False, True])
def test_several_scorers_drive_a_nested_search_over_a_pipeline_with_groups(routing):
    scoring = {metric: landmark_scorer(metric, landmarks=2, horizon=3) for metric in ("brier", "auc")}
    pipeline = make_pipeline(FunctionTransformer(), LastValue())
    grid = {"lastvalue__slope": [-1.2, 1.2]}
    search = GridSearchCV(
        pipeline, grid, scoring=scoring, refit="brier", cv=SubjectKFold(2), error_score="raise"
    )
    groups = {"params": {"groups": X["id"]}} if routing else {"groups": X["id"]}
    with sklearn.config_context(enable_metadata_routing=routing):
        result = cross_validate(
            search, X, y, scoring=scoring, cv=GroupKFold(2), error_score="raise", **groups
        )
    folds = [test for _, test in GroupKFold(2).split(X, groups=X["id"])]
    for metric, scorer in scoring.items():
        assert result[f"test_{metric}"].tolist() == [scorer(LastValue(), X.iloc[f], y[f]) for f in folds]


def test_a_scorer_averages_the_landmarks_that_have_a_score_and_raises_if_none_has():
    with pytest.warns(UserWarning, match="at landmarks 13, 20, and is averaged over the others"):
        found = landmark_scorer(landmarks=[5, 13, 20], horizon=3)(LastValue(), X, y)
    assert found == pytest.approx(-0.12634577008)
    with pytest.raises(ValueError, match="undefined at every landmark"):
        landmark_scorer(landmarks=[13, 20], horizon=3)(LastValue(), X, y)


def test_the_report_keeps_a_row_for_a_landmark_without_a_score():
    with pytest.warns(UserWarning, match="at landmarks 13, 20"):
        report = landmark_report(LastValue(), X, y, landmarks=[13, 20], horizon=3)
    assert report["n_at_risk"].tolist() == [X["id"][y["time"] > 13].nunique(), 0]
    assert report.loc[:, "brier":].isna().all(axis=None)


def test_a_scorer_takes_the_predictors_cause_and_refuses_another():
    model = LastValue()
    with pytest.raises(ValueError, match="competing causes"):
        landmark_scorer(landmarks=5, horizon=3)(model, X, CAUSES)
    model.cause = 2
    assert landmark_scorer(landmarks=5, horizon=3)(model, X, CAUSES) == pytest.approx(-0.11346400442)
    with pytest.raises(ValueError, match="score is for cause=1, but LastValue predicts for cause=2"):
        landmark_scorer(landmarks=5, horizon=3, cause=1)(model, X, CAUSES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "r2"}, "metric must be one of 'brier'"),
        ({"landmarks": []}, "is empty"),
        ({"landmarks": [1, 1]}, "each time once"),
        ({"landmarks": [1, np.nan]}, "finite number"),
        ({"horizon": -1}, "must be positive"),
        ({"cause": 0}, "positive event codes"),
    ],
)
def test_a_faulty_scorer_is_refused_before_any_fit(options, message):
    with pytest.raises(ValueError, match=message):
        landmark_scorer(**WINDOWS | options)


def test_a_scorer_prints_as_its_call():
    call = "landmark_scorer('auc', landmarks=[1.0, 2.0], horizon=3.0, cause=2)"
    assert repr(eval(call)) == call
