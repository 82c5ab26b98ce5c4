"""Sampling weights, subgroups and entry, in every function that scores."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from stand_ins import LastValue, landmark_brier, last_value_risks, tied_sample
from two_causes import repeat_subjects, simulate, true_risk

from visitwise import metrics, plots
from visitwise._numerics.evaluation import scores
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.cox_censoring import CoxWindow
from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk, draw_landmarks, subject_bootstrap

X, y = load_pbc(return_X_y=True, competing=True)
COUNTS = (X["id"] % 4).to_numpy()
REPEATED = repeat_subjects(X, y, COUNTS)
OUTCOMES, RISKS = metrics.subject_outcomes(X, y), last_value_risks(X, [2, 5])
WEIGHTS = pd.Series(OUTCOMES.index % 4, OUTCOMES.index)
AT_5, WINDOWS = {"landmark": 5, "horizon": 3, "cause": 2}, {"landmarks": [2, 5], "horizon": 3, "cause": 2}
DISPLAYS = [plots.LandmarkRocDisplay, plots.LandmarkCalibrationDisplay, plots.DecisionCurveDisplay]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def compare(X, y, risks=RISKS, **options):
    return metrics.compare_landmark_risks(risks, X, y, horizon=3, cause=2, **options)


def estimates(X, y, by_row, by_id, formula):
    """Give every number that is no count, error or interval."""
    options = {"censoring_formula": formula, "sample_weight": by_row}
    report = metrics.landmark_report(LastValue(), X, y, **WINDOWS, **options)
    risks = last_value_risks(X, [2, 5])
    given = metrics.subject_outcomes(X, y), risks[5]
    at_5 = {"censoring_formula": formula, "sample_weight": by_id, "X": X, **AT_5}
    calibration = metrics.landmark_calibration(*given, **at_5)
    parts = [
        report[["brier", "null_brier", "brier_skill", "integrated_brier", "auc", "concordance"]],
        compare(X, y, risks, **options)["score"],
        [metrics.landmark_brier_score(*given, **at_5), metrics.landmark_auc_score(*given, **at_5)],
        [calibration[name] for name in ("predicted", "observed", "intercept", "slope", "ici")],
        calibration.curve.iloc[:, :2],
        calibration.bins.iloc[:, :2],
        metrics.landmark_thresholds(*given, thresholds=[0.1, 0.4], **at_5).iloc[:, :7],
    ]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("formula", [None, "log_bili + age"])
def test_whole_weights_give_the_estimates_of_repeated_subjects(formula):
    weighted = estimates(X, y, COUNTS, WEIGHTS[::-1], formula)
    assert_allclose(weighted, estimates(*REPEATED, None, None, formula), rtol=1e-8)


@pytest.mark.parametrize("formula", [None, "age"])
def test_the_unit_of_the_weights_changes_no_estimate_and_no_error(formula):
    def results(unit):
        options = {"censoring_formula": formula, "X": X, "sample_weight": unit * (WEIGHTS + 0.3), **AT_5}
        calibration = metrics.landmark_calibration(OUTCOMES, RISKS[5], **options)
        table = compare(X, y, sample_weight=unit * (COUNTS + 0.3), censoring_formula=formula)
        return np.concatenate([np.ravel(part) for part in [*calibration.values(), table]])

    assert_allclose(results(1e-6), results(1), rtol=1e-7)


def test_a_subject_of_weight_zero_is_absent_and_needs_no_risk():
    kept = COUNTS > 0
    expected = compare(X[kept], y[kept], RISKS[WEIGHTS > 0])
    assert_frame_equal(compare(X, y, RISKS[WEIGHTS > 0], sample_weight=kept), expected)


def test_a_window_is_not_followed_by_a_subject_of_weight_zero():
    time, code, weights = np.array([1.0, 2, 5, 9]), np.array([1, 0, 0, 0]), np.array([1.0, 1, 2, 0])
    assert scores.observed_incidence(KaplanMeierWindow(time, code, 0, 5, weights), 1) == pytest.approx(0.25)
    assert np.isnan(landmark_brier(time, code, 0 * time, landmark=0, horizon=6, cause=1, weights=weights))


@pytest.mark.parametrize("cox", [False, True])
@pytest.mark.parametrize("score", [scores.brier, scores.auc, scores.brier_skill])
def test_an_influence_is_the_derivative_in_the_log_of_the_subjects_weight(score, cox):
    time, code, risk = tied_sample(0)
    rng = np.random.default_rng(0)
    weights, z = rng.uniform(0.5, 3, 40), rng.normal(size=(40, 1))
    visits = {"subject": np.arange(40), "visit_time": np.zeros(40), "covariates": z}
    # Efron's rule gives tied subjects their mean weight, which its usual residuals take as fixed.
    time = time + rng.uniform(0, 0.1, 40) * cox

    def estimate(weights):
        window = (
            CoxWindow(time, code, 0, 5, weights, **visits)
            if cox
            else KaplanMeierWindow(time, code, 0, 5, weights)
        )
        return score(window, risk, 1)

    found = estimate(weights)
    slopes = [(estimate(weights * np.exp(1e-6 * unit)).value - found.value) / 1e-6 for unit in np.eye(40)]
    assert_allclose(found.influence, slopes, atol=1e-6)


def test_a_weighted_case_cohort_sample_has_the_full_cohorts_scores_and_calibration():
    table, seen, _ = simulate(30_000, 0, shift=-1.5)
    risk, window = true_risk(table["x"], 2, shift=-1.5), {"landmark": 0, "horizon": 2, "cause": 1}
    case = (seen["event"] == 1) & (seen["time"] <= 2)
    weights = np.where(case, 1, 5 * (np.random.default_rng(1).random(30_000) < 0.2))
    full = metrics.landmark_calibration(seen, risk, **window)
    sample = metrics.landmark_calibration(seen, risk, sample_weight=weights, **window)
    for name in ("intercept", "slope"):
        assert abs(sample[name] - full[name]) < 2 * sample[f"{name}_se"] < 0.1
    auc, se = metrics.landmark_auc_score(seen, risk, sample_weight=weights, return_se=True, **window)
    assert abs(auc - metrics.landmark_auc_score(seen, risk, **window)) < 2 * se
    assert metrics.landmark_calibration(seen, risk, sample_weight=weights > 0, **window).intercept > 1


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (WEIGHTS.where(WEIGHTS.index != 2, -1), "sample_weight is negative for 1 subject .id 2"),
        (WEIGHTS.drop(2), "sample_weight is missing for 1 subject .id 2. at risk. Give a weight"),
        (WEIGHTS.astype(float).where(WEIGHTS.index != 2, np.inf), "'sample_weight' is infinite"),
        (0 * WEIGHTS, "zero for every subject"),
        (COUNTS, "sample_weight has shape .1945,.*one weight for each subject"),
        (pd.Series(COUNTS), "no outcome for .* index of sample_weight.*Index the weights"),
    ],
)
def test_faulty_weights_by_subject_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        metrics.landmark_brier_score(OUTCOMES, RISKS[5], sample_weight=weights, **AT_5)


def test_weights_by_row_may_not_differ_within_a_subject():
    with pytest.raises(ValueError, match="sample_weight differs between the rows"):
        metrics.landmark_scorer(**WINDOWS)(LastValue(), X, y, sample_weight=X["time"])


class Weighted(LastValue):
    def fit(self, X, y, sample_weight=None):
        return self


def test_weights_reach_a_scorer_through_searches_pipelines_and_routing():
    scorer, cv = metrics.landmark_scorer(**WINDOWS), SubjectKFold(2)
    folds = [(X.iloc[test], y[test], COUNTS[test]) for _, test in cv.split(X, y)]
    expected = np.mean([scorer(Weighted(), *repeat_subjects(*fold)) for fold in folds])

    def search(model, scoring, **params):
        return GridSearchCV(model, {}, scoring=scoring, refit=False, cv=cv).fit(X, y, **params).cv_results_

    assert search(Weighted(), scorer, sample_weight=COUNTS)["mean_test_score"] == pytest.approx(expected)
    assert search(Weighted(), {"a": scorer}, sample_weight=COUNTS)["mean_test_a"] == pytest.approx(expected)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), Weighted().set_fit_request(sample_weight=True))
        with pytest.raises(UnsetMetadataPassedError, match="landmark_scorer"):
            search(pipeline, scorer, sample_weight=COUNTS)
        scorer = pickle.loads(pickle.dumps(scorer.set_score_request(sample_weight=True)))
        assert search(pipeline, scorer, sample_weight=COUNTS)["mean_test_score"] == pytest.approx(expected)
        scorer.set_score_request(sample_weight="design")
        found = cross_validate(LastValue(), X, y, scoring={"a": scorer}, cv=cv, params={"design": COUNTS})
        assert found["test_a"].mean() == pytest.approx(expected)


def test_importance_weighs_its_scores():
    options = {"columns": "log_bili", "n_repeats": 1, "random_state": 0, **WINDOWS}
    kept = COUNTS > 0
    found, subset, equal = (
        metrics.landmark_permutation_importance(LastValue(), *data, sample_weight=weights, **options).iloc[
            0, 0
        ]
        for data, weights in [((X, y), COUNTS), ((X[kept], y[kept]), COUNTS[kept]), ((X, y), kept)]
    )
    assert found == pytest.approx(subset)
    assert found != pytest.approx(equal)


def test_the_bootstrap_resamples_weights_with_their_subjects():
    class Check(BaseEstimator):
        def fit(self, X, y, sample_weight, power):
            self.coef_ = np.abs(sample_weight - X["age"] ** power).max()
            return self

    params = {"sample_weight": X["age"] ** 2, "power": 2}
    result = subject_bootstrap(Check(), X, y, params=params, n_resamples=3, random_state=0)
    assert result.samples.to_numpy().tolist() == [[0]] * 3


@pytest.mark.parametrize("kind", DISPLAYS)
def test_a_display_draws_the_curve_of_repeated_subjects(kind):
    weighted = kind.from_estimator(LastValue(), X, y, sample_weight=COUNTS, **AT_5)
    repeated = kind.from_estimator(LastValue(), *REPEATED, **AT_5)
    assert_allclose(weighted.line_.get_xydata(), repeated.line_.get_xydata(), atol=1e-9)


@pytest.mark.parametrize("formula", [None, "age"])
def test_each_level_gets_the_table_of_its_subjects_alone(formula):
    grouped = X.assign(arm=pd.Categorical(np.where(X["id"] % 3, "b", "a"), ["b", "unused", "a"]))
    table = compare(grouped, y, by="arm", sample_weight=COUNTS + 0.5, censoring_formula=formula)
    assert table.index.names == ["arm", "landmark", "model"]
    assert table.index.unique("arm").tolist() == ["b", "a"]
    for level in "ab":
        own = (grouped["arm"] == level).to_numpy()
        options = {"sample_weight": COUNTS[own] + 0.5, "censoring_formula": formula}
        assert_frame_equal(
            table.loc[level], compare(X[own], y[own], RISKS.loc[X["id"][own].unique()], **options)
        )
    with pytest.raises(ValueError, match="each level of 'arm'.*scores.loc"):
        plots.LandmarkScoreDisplay(table).plot()


def test_a_level_without_a_score_is_named_and_leaves_the_others():
    with pytest.warns(UserWarning, match="Brier score where 'early' is True is undefined .* landmarks 2, 5"):
        table = compare(X.assign(early=y["time"] < 3), y, by="early")["score"]
    assert table.groupby("early").count().tolist() == [6, 0]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("bili", "'bili'.*differs between the rows"),
        ("platelet", "'platelet'.*missing"),
        ("site", "no column 'site'"),
    ],
)
def test_a_faulty_group_column_is_named(by, message):
    with pytest.raises(ValueError, match=message):
        compare(X, y, by=by)


class Enrolled(LastValue):
    entry = "enrolled"


def test_nobody_is_scored_before_their_entry():
    late = (X["id"] % 3 == 0).to_numpy()
    table, early = X.assign(enrolled=6.0 * late), (X[~late], y[~late])
    risks = last_value_risks(early[0], [2, 5])
    assert_frame_equal(compare(table, y, entry="enrolled"), compare(*early, risks))
    assert metrics.subject_outcomes(table, y, entry="enrolled")["entry"].loc[2:3].tolist() == [0, 6]
    assert draw_landmarks(X, y, horizon=2, entry=4, random_state=0).min() > 4
    out_of_fold = cross_val_predict_risk(Enrolled(), table, y, landmarks=[5, 7], horizon=3, cv=2)
    assert out_of_fold.loc[X["id"][late].unique()].notna().any().tolist() == [False, True]

    drawn = plots.LandmarkScoreDisplay.from_estimator(Enrolled(), table, y, sample_weight=COUNTS, **WINDOWS)
    expected = compare(*early, {"Enrolled": risks}, sample_weight=COUNTS[~late])
    assert_frame_equal(drawn.scores, expected)
    for kind in DISPLAYS:
        line = kind.from_estimator(LastValue(), *early, **AT_5).line_.get_xydata()
        assert_allclose(kind.from_estimator(Enrolled(), table, y, **AT_5).line_.get_xydata(), line)
        given = kind.from_predictions(OUTCOMES, RISKS[5], entry="enrolled", X=table, **AT_5)
        assert_allclose(given.line_.get_xydata(), line)
    with pytest.warns(UserWarning, match="undefined"):
        plots.LandmarkRocDisplay.from_predictions(OUTCOMES, RISKS[5], entry=6, **AT_5)
    with pytest.raises(ValueError, match="entry needs .* X="):
        plots.LandmarkRocDisplay.from_predictions(OUTCOMES, RISKS[5], entry="enrolled", **AT_5)
