import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from stand_ins import LastValue
from two_causes import repeat_subjects, simulate, true_risk

import visitwise as vw
from visitwise import RecalibratedPredictor, metrics, plots
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.hazard_recalibration import LandmarkSample, fit_correction
from visitwise._numerics.sandwich import sandwich
from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk, subject_bootstrap

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
SETTINGS = {"markers": ["x"], "process": vw.CarryForward(), "horizon": 2, "landmarks": [0, 1], "cause": 1}
NEW = {"shift": 0.7, "effect": 0.6, "competing": 0.2}
X, y, _ = simulate(400, 1, **NEW)


@pytest.fixture(scope="module")
def model():
    return vw.LandmarkSurvivalPredictor(**SETTINGS).fit(*simulate(600, 0)[:2])


@pytest.fixture(scope="module")
def fitted(model):
    return RecalibratedPredictor(model, method="slope").fit(X, y)


@pytest.mark.parametrize(
    ("method", "population"),
    [("intercept", {"shift": -0.7, "competing": 0}), ("slope", NEW)],
)
def test_new_subjects_have_an_intercept_of_0_and_a_slope_of_1_at_any_horizon(method, population):
    first = simulate(30_000, 0, competing=population["competing"] / 2)[:2]
    model = vw.LandmarkSurvivalPredictor(**SETTINGS).fit(*first)
    recalibrated = RecalibratedPredictor(model, method=method)
    recalibrated.fit(*simulate(30_000, 1, censoring=0.4, **population)[:2])
    table, _, outcomes = simulate(30_000, 2, **population)
    grid = X.assign(x=np.linspace(-5, 5, len(X)))  # a risk depends on x alone, and this saves time
    for horizon in (2, 0.5):
        window = {"landmark": 1, "horizon": horizon}
        risks = [
            np.interp(table["x"], grid["x"], own.predict_risk(grid, **window))
            for own in (model, recalibrated)
        ]
        before, after = (metrics.landmark_calibration(outcomes, risk, cause=1, **window) for risk in risks)
        assert abs(before.intercept) > 0.4
        # Three samples of one size add their errors: the model's, the recalibration's and the validation's.
        assert abs(after.intercept) < 3 * np.sqrt(3) * after.intercept_se < 0.25
        assert abs(after.slope - 1) < 3 * np.sqrt(3) * after.slope_se < 0.25
        assert np.abs(risks[1] - true_risk(table["x"], horizon, **population)).mean() < 0.01


def test_the_fit_solves_its_equations_written_out():
    table, outcomes, _ = simulate(300, 3, competing=0, shift=0.5)
    model = vw.LandmarkSurvivalPredictor(**SETTINGS).fit(*simulate(300, 4, competing=0)[:2])
    rows = []
    for landmark in (0, 1):
        code, time = outcomes[outcomes["time"] > landmark].to_numpy().T
        x = np.log(-np.log1p(-model.predict_risk(table, landmark=landmark, y=outcomes)))
        lost = time[(code == 0) & (time <= landmark + 2)]
        for event, t, own in zip(code, time, x, strict=True):
            uncensored = np.prod([1 - 1 / (time >= u).sum() for u in lost[lost < t]])
            rows.append([(t not in lost) / uncensored, event == 1 and t <= landmark + 2, own])
    weight, case, x = np.array(rows).T

    def equations(coef):
        residual = weight * (case - 1 + np.exp(-np.exp(coef[0] + coef[1] * x)))
        return residual.sum(), residual @ x

    found = RecalibratedPredictor(model, method="slope").fit(table, outcomes)
    assert_allclose(found.coef_, optimize.fsolve(equations, [0, 1]), rtol=1e-7)
    shift = optimize.brentq(lambda a: equations([a, 1])[0], -3, 3)
    assert_allclose(RecalibratedPredictor(model).fit(table, outcomes).coef_, shift, rtol=1e-7)
    before, after = (own.predict_cumulative_hazard_function(table, True, times=2) for own in (model, found))
    assert_allclose(np.log(after), found.coef_[0] + found.coef_[1] * np.log(before))


def correct(weights, n_causes):
    """Give the intercepts and slopes of the first subjects, and their covariance, from predictions made once."""
    x, (code, time) = X["x"].to_numpy()[: len(weights)], y.to_numpy()[: len(weights)].T
    hazards = 0.1 * np.exp(x[:, None, None] * [1, -0.5][:n_causes]) * np.array([0.0, 2])[:, None]
    samples = []
    for landmark in (0, 1):
        own = np.flatnonzero((weights > 0) & (time > landmark))
        window = KaplanMeierWindow(time[own], code[own], landmark, 2, weights[own])
        samples.append(LandmarkSample(window, own, hazards[own]))
    fit = fit_correction(samples, 1 + np.arange(n_causes), np.ones(n_causes, bool), len(weights), slope=True)
    return np.c_[fit.correction.intercept, fit.correction.slope].ravel(), sandwich(fit.influence)


def test_the_standard_errors_are_the_jackknifes():
    left_out = [correct(weights, 1)[0] for weights in 1 - np.eye(300)]
    jackknife = np.sqrt(299 * np.var(left_out, axis=0))
    assert_allclose(np.sqrt(np.diag(correct(np.ones(300), 1)[1])), jackknife, rtol=0.1)


def test_under_competing_causes_the_covariance_is_that_of_the_derivatives_in_the_weights():
    weights = np.random.default_rng(0).uniform(1, 3, 40)
    coef, covariance = correct(weights, 2)
    slopes = np.array([correct(weights * np.exp(1e-4 * unit), 2)[0] - coef for unit in np.eye(40)]) / 1e-4
    assert_allclose(covariance, slopes.T @ slopes, atol=1e-3 * covariance.max())


def test_curves_rise_and_the_causes_add_up_to_one_with_survival(fitted):
    other = vw.LandmarkSurvivalPredictor(**SETTINGS | {"cause": 2}).fit(*simulate(600, 0)[:2])
    other = RecalibratedPredictor(other, method="slope").fit(X, y)
    times = {"return_array": True, "times": np.linspace(0, 3, 31)}
    first, second = (own.predict_cumulative_incidence_function(X[:50], **times) for own in (fitted, other))
    assert (np.diff(first) >= 0).all()
    assert_allclose(first + second + fitted.predict_survival_function(X[:50], **times), 1)
    assert_allclose(first[:, 20], fitted.predict(X[:50]))
    assert_allclose(
        [other.coef_[0], other.coef_[1]],
        [fitted._fit_record.corrections[0].intercept[1], fitted._fit_record.corrections[0].slope[1]],
    )


def test_whole_weights_give_the_fit_of_repeated_subjects_in_any_order(fitted):
    counts = X["id"].to_numpy() % 3
    weighted = clone(fitted).fit(X[::-1], y[::-1], sample_weight=counts[::-1])
    assert_allclose(weighted.coef_, clone(fitted).fit(*repeat_subjects(X, y, counts)).coef_, rtol=1e-7)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(clone(clone(fitted).set_fit_request(sample_weight=True)))
        assert_allclose(pipeline.fit(X, y, sample_weight=counts)[-1].coef_, weighted.coef_)


def test_any_table_unit_and_key_columns_give_the_same(model, fitted):
    for table in (pl.from_pandas(X), X.to_numpy()):
        assert_allclose(clone(fitted).fit(table, y).predict_risk(table, landmark=1), fitted.predict(X))

    def in_days(table, outcomes):
        return table.rename(columns={"id": "patient", "time": "day"}), outcomes.assign(
            time=365 * outcomes["time"]
        )

    days = clone(model).set_params(id_col="patient", time_col="day", horizon=730, landmarks=[0, 365])
    found = RecalibratedPredictor(days.fit(*in_days(*simulate(600, 0)[:2])), method="slope").fit(
        *in_days(X, y)
    )
    assert_allclose(vw.predict_risk(found, in_days(X, y)[0], landmark=365), fitted.predict(X))


def test_the_estimator_is_left_as_it_is_and_refitting_it_changes_nothing(model):
    own = copy.deepcopy(model)
    saved = pickle.dumps(own)
    recalibrated = RecalibratedPredictor(own).fit(X, y)
    expected = recalibrated.predict(X)
    assert pickle.dumps(own) == saved
    own.fit(X, y)
    assert_array_equal(recalibrated.predict(X), expected)
    with pytest.raises(ValueError, match="never refitted.*'estimator__alpha'"):
        recalibrated.set_params(estimator__alpha=1)
    with pytest.raises(NotFittedError):
        clone(recalibrated).predict(X)
    for check in ("no_attributes_set_in_init", "get_params_invariance", "set_params"):
        getattr(estimator_checks, f"check_{check}")("RecalibratedPredictor", clone(recalibrated))


def test_it_is_cross_validated_searched_and_bootstrapped(model, fitted):
    windows = {"landmarks": [1], "horizon": 2}
    risks = cross_val_predict_risk(fitted, X, y, cv=2, **windows)[1].dropna()
    train, test = next(SubjectKFold(2).split(X, y))
    expected = (
        clone(fitted).fit(X.iloc[train], y.iloc[train]).predict_risk(X.iloc[test], landmark=1, y=y.iloc[test])
    )
    assert_allclose(risks[expected.index], expected)
    search = GridSearchCV(fitted, {"method": ["intercept", "slope"]}, cv=SubjectKFold(2), error_score="raise")
    assert len(set(search.fit(X, y).cv_results_["mean_test_score"])) == 2
    assert metrics.landmark_scorer(landmarks=[0, 1], horizon=2)(search, X, y) == pytest.approx(
        search.score(X, y)
    )
    result = subject_bootstrap(fitted, X, y, n_resamples=2, random_state=0)
    assert_allclose(result.estimate[["intercept", "slope"]], fitted.summary()["coef"])


def halve(table):
    return table.assign(x=table["x"] / 2)


def test_it_reaches_through_searches_and_pipelines_and_saves_no_rows(fitted):
    pipeline = make_pipeline(FunctionTransformer(halve), vw.LandmarkSurvivalPredictor(**SETTINGS))
    search = GridSearchCV(pipeline, {}, scoring=lambda *_: 0, cv=SubjectKFold(2)).fit(*simulate(600, 0)[:2])
    table = X.assign(id="patient-" + X["id"].astype(str).str.zfill(3))
    found = RecalibratedPredictor(FrozenEstimator(search), method="slope").fit(table, y)
    assert_allclose(found.predict(table), fitted.predict(X))
    assert_allclose(found.predict_risk(table, landmark=1), fitted.predict(X))

    # A second recalibration on the same subjects has nothing left to correct.
    twice = RecalibratedPredictor(fitted, method="slope").fit(table, y)
    assert_allclose(twice.coef_, [0, 1], atol=1e-7)
    saved = pickle.dumps(twice)
    assert b"patient-" not in saved
    assert not any(np.float64(value).tobytes() in saved for value in [*X["x"], *y["time"]])
    assert_allclose(pickle.loads(saved).predict(X), fitted.predict(X), rtol=1e-6)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.filterwarnings("ignore:.*undefined .NaN. at")
def test_it_scales_the_hazard_of_any_predictor_and_is_drawn(stacked):
    table, outcomes = load_pbc(return_X_y=True)
    first = (table["id"] % 2 == 0).to_numpy()
    settings = {"markers": ["log_bili"], "horizon": 2, "landmarks": [1, 3]}
    kind = vw.StackedLandmarkPredictor if stacked else vw.LandmarkSurvivalPredictor
    model = kind(**settings, **({} if stacked else {"method": "expected-hazard"})).fit(
        table[first], outcomes[first]
    )
    table, outcomes = table[~first], outcomes[~first]
    found = RecalibratedPredictor(model).fit(table, outcomes)
    options = {"landmark": 2, "horizon": 1, "along_visits": not stacked}
    before, after = (np.log1p(-own.predict_risk(table, **options)) for own in (model, found))
    assert_allclose(after, np.exp(found.coef_) * before)

    patient = plots.PatientDisplay.from_estimator(found, table, subject=11, landmark=2)
    assert list(patient.curve) == ["survival"]  # the model's own intervals would leave out the recalibration
    assert 1 - patient.curve["survival"].iloc[-1] == pytest.approx(found.predict_risk(table, landmark=2)[11])
    curve = plots.DecisionCurveDisplay.from_estimator(found, table, outcomes, landmark=2, horizon=2)
    assert curve.line_.get_label() == "RecalibratedPredictor"
    plt.close("all")

    late = (table["time"] > 1).to_numpy()
    with pytest.warns(UserWarning, match="fitted on other rows"):
        clone(found).fit(table[~late], outcomes[~late]).score(table[late], outcomes[late])


def test_the_restricted_mean_and_the_weighted_score_are_those_of_the_new_curves(fitted):
    means = fitted.predict_restricted_mean(X, landmark=1, y=y)
    assert means.index.tolist() == X["id"][y["time"] > 1].tolist()
    survival = fitted.predict_survival_function(X, True, times=(np.arange(400) + 0.5) / 200)
    assert_allclose(means, 2 * survival.mean(axis=1)[means.index], atol=0.003)
    assert fitted.predict_restricted_mean(X, landmark=-1).empty
    counts = X["id"].to_numpy() % 3
    assert fitted.score(X, y, sample_weight=counts) == pytest.approx(
        fitted.score(*repeat_subjects(X, y, counts))
    )


def test_subjects_count_from_the_predictors_entry():
    visits, outcomes, _ = simulate(600, 0)
    model, enrolled = (
        vw.LandmarkSurvivalPredictor(**SETTINGS, entry=entry).fit(visits.assign(enrolled=0.0), outcomes)
        for entry in (0, "enrolled")
    )
    late = X["id"] % 2 == 0
    found = RecalibratedPredictor(enrolled).fit(X.assign(enrolled=1.5 * late), y)
    assert_allclose(found.coef_, RecalibratedPredictor(model).fit(X[~late], y[~late]).coef_)
    assert (
        found.predict_risk(X.assign(enrolled=1.5 * late), landmark=1).index.tolist()
        == X["id"][~late].tolist()
    )


def test_hazards_of_zero_and_a_fiftyfold_shift_are_fitted():
    table, outcomes, _ = simulate(2000, 5, competing=0, shift=1.5)
    x, window = table["x"].to_numpy(), KaplanMeierWindow(outcomes["time"], outcomes["event"], 0, 2)
    hazards = (0.018 * np.exp(x) * (x > -2.5))[:, None, None] * np.array([0.0, 1])[:, None]
    fit = fit_correction(
        [LandmarkSample(window, np.arange(2000), hazards)], np.array([1]), [True], 2000, slope=True
    )
    assert fit.solution.converged
    found = np.r_[fit.correction.intercept, fit.correction.slope]
    assert (
        np.abs(found - [np.log(0.2 * np.exp(1.5) / 0.018), 1]) < 3 * np.sqrt(np.diag(sandwich(fit.influence)))
    ).all()


@pytest.mark.parametrize(
    ("table", "outcomes", "message"),
    [
        (X, y.replace({"event": {2: 0}}), "no event of cause 2 .* stays as it was"),
        (
            X,
            y.assign(event=y["event"].where(X["id"] % 9 > 0, 3)),
            "cause 3, for which the predictor has no hazard",
        ),
        (X.assign(x=-X["x"]), y, "reverses the order"),
    ],
)
def test_a_population_that_is_coded_otherwise_gets_a_warning(fitted, table, outcomes, message):
    with pytest.warns(UserWarning, match=message):
        clone(fitted).fit(table, outcomes)


def test_what_cannot_be_recalibrated_gets_a_clear_error(model, fitted):
    with pytest.raises(NotFittedError, match="takes a fitted estimator"):
        RecalibratedPredictor(make_pipeline(clone(model))).fit(X, y)
    with pytest.raises(TypeError, match="survival predictors; got LastValue"):
        RecalibratedPredictor(LastValue()).fit(X, y)
    with pytest.raises(ValueError, match="method must be one of"):
        RecalibratedPredictor(model, method="scale").fit(X, y)
    for arguments, message in [
        ((X, y.replace({"event": {1: 0}})), "no event of cause 1"),
        ((X, y.assign(time=y["time"] / 365)), "Nobody is followed for the horizon.*unit"),
        ((X.assign(x=1.0), y), "same risk.*method='intercept'"),
        ((X.drop(columns="x"), y), "'x'"),
        ((X, y, -np.ones(400)), "sample_weight is negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(fitted).fit(*arguments)
