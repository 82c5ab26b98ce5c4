"""`AutoLandmarkPredictor` on messy tables, by its invariances, and in simulations with a known truth."""

import pickle
from functools import partial

import hazards as study
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from visitwise import AutoLandmarkPredictor, CarryForward, LandmarkSurvivalPredictor, RecalibratedPredictor
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.markers.summaries import summarise
from visitwise._numerics.solver import solve
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer
from visitwise.plots import ExplanationDisplay, PatientDisplay

pytestmark = pytest.mark.filterwarnings("ignore:.*past the last training follow-up")
X, y = load_pbc(return_X_y=True, competing=True)
X = X[["id", "time", "bili", "chol", "ascites", "age", "sex"]]
WINDOWS = {"landmarks": [0, 2, 4], "horizon": 3}
SKILL = landmark_scorer("brier_skill", **WINDOWS)


@pytest.fixture(scope="module", params=["standard", "fast"])
def auto(request):
    return partial(AutoLandmarkPredictor, preset=request.param)


@pytest.fixture(scope="module")
def model(auto):
    return auto(horizon=2, cause=2).fit(X, y)


def test_summaries_are_those_of_the_rows_so_far():
    rng = np.random.default_rng(0)
    values, time = np.where(rng.random((30, 2)) < 0.3, np.nan, rng.normal(size=(30, 2))), np.arange(30.0)
    # The second and third go on from the one before; the others start anew.
    first, last = np.array([5, 5, 5, 5, 21]), np.array([14, 20, 20, 15, 29])
    since = last - np.array([6.0, 6.0, 12.0, 6.0, 20.0])
    for found, start, stop, begins in zip(
        summarise(values, time, first, last, since), first, last + 1, since, strict=True
    ):
        for k in range(2):
            own = pd.Series(values[start:stop, k], time[start:stop]).dropna()
            recent = own[own.index > begins]
            literal = [
                own.iloc[0],
                own.iloc[-1],
                own.min(),
                own.max(),
                own.mean(),
                own.std(ddof=0),
                recent.mean(),
            ]
            assert_allclose(found[:, k], [*literal, len(own), len(recent), own.index[-1]])


def test_the_subdistribution_hazard_recovers_fine_and_grays_model():
    rng, n = np.random.default_rng(0), 20_000
    z = rng.normal(size=n)
    # The cumulative incidence is 1 − (1 − 0.4 (1 − exp(−t))) ** exp(0.7 z).
    share = (1 - rng.random(n) ** np.exp(-0.7 * z)) / 0.4
    time = np.where(share < 1, -np.log1p(-np.minimum(share, 1 - 1e-12)), rng.exponential(size=n))
    stop = np.minimum(time, rng.uniform(0, 4, n))
    sample = Subdistribution.of(
        stop, (stop == time) & (share < 1), np.ones(n), competing=(stop == time) & (share >= 1)
    )
    coef = solve(sample.likelihood(z[:, None]).evaluate, np.zeros(1)).params
    assert coef[0] == pytest.approx(0.7, abs=0.04)
    assert sample.increments(coef * z)[sample.times <= 1].sum() == pytest.approx(
        -np.log1p(0.4 * np.expm1(-1)), rel=0.05
    )


def test_a_messy_table_is_taken_as_it_comes_and_one_warning_lists_what_is_set_aside(auto):
    messy = X.assign(
        bili=X["bili"].mask(X.index % 97 == 0, 9999),
        ascites=X["ascites"].map({0: "no", 1: "yes"}),
        age=X["age"].mask(X["id"] % 7 == 0),
        ward=np.array(["east", "west", "north"])[X.index % 3],
        constant=1.0,
        empty=np.nan,
        name="patient " + X["id"].astype(str),
        seen=pd.Timestamp("2020-01-01") + pd.to_timedelta(X["time"] * 365, unit="D"),
        futime=y["time"] * 365,
    )
    with pytest.warns(UserWarning, match="set aside") as caught:
        own = auto(horizon=2, cause=2).fit(messy, y)
    assert len(caught) == 1
    assert all(
        repr(name) in str(caught[0].message) for name in ("constant", "empty", "name", "seen", "futime")
    )
    assert (own.markers_, own.covariates_) == (["bili", "chol", "ascites"], ["age", "sex", "ward"])
    new = messy.assign(sex="unknown", age=np.nan, chol=np.nan, ward=None).drop(columns=["futime", "seen"])
    assert np.corrcoef(own.predict(new), own.predict(messy))[0, 1] > 0.8


def test_named_markers_that_say_nothing_in_a_fold_are_set_aside():
    with pytest.warns(UserWarning, match="'chol', as it is never measured; 'ascites', as it is constant"):
        own = AutoLandmarkPredictor(["bili", "chol", "ascites"], horizon=2, cause=2).fit(
            X.assign(chol=np.nan, ascites=0), y
        )
    assert (own.markers_, own.covariates_) == (["bili"], [])


def test_one_visit_each_needs_no_trajectories(auto):
    first = ~X["id"].duplicated().to_numpy()
    own = auto(horizon=5, cause=2).fit(X[first], y[first])
    assert own.markers_ == []
    assert landmark_scorer("auc", landmarks=[0], horizon=5)(own, X[first], y[first]) > 0.85


def test_row_order_ids_units_and_cores_change_nothing(model):
    order = np.random.default_rng(0).permutation(len(X))
    other = X.iloc[order].assign(
        id=lambda X: "p" + (-X["id"]).astype(str),
        time=lambda X: 12 * X["time"],
        bili=lambda X: 17.1 * X["bili"],
    )
    outcome = pd.DataFrame({"event": y["event"], "time": 12 * y["time"]}).iloc[order]
    assert_allclose(
        clone(model).set_params(horizon=24, n_jobs=2).fit(other, outcome).predict(other),
        model.predict(X)[order],
        rtol=1e-6,
    )


def test_no_prediction_looks_ahead(model):
    early = (X["time"] <= 3).to_numpy()
    assert_allclose(model.predict(X)[early], model.predict(X[early]), rtol=1e-12)
    assert model.explain(X, landmark=3).equals(model.explain(X[early], landmark=3))


def test_curves_rise_and_the_causes_add_up_with_survival(model):
    times, other = np.linspace(0, 3, 70), clone(model).set_params(cause=1).fit(X, y)
    risks = [own.predict_cumulative_incidence_function(X, True, times=times) for own in (model, other)]
    assert (np.diff(risks) >= -1e-12).all()
    assert_allclose(sum(risks) + model.predict_survival_function(X, True, times=times), 1, atol=1e-10)
    assert_allclose(
        model.predict_cumulative_incidence_function(X, True, times=times[23])[:, 0], risks[0][:, 23]
    )


def test_the_shares_are_each_risks_distance_from_one_base(model):
    # With one landmark nothing drifts, so one base serves all, and the shares alone must tell the risks apart.
    own = clone(model).set_params(landmarks=[2]).fit(X, y)
    shares, risks = own.explain(X, landmark=2), own.predict_risk(X, landmark=2)
    assert list(shares) == ["bili", "chol", "ascites", "age", "sex", "visit pattern", "base risk"]
    assert np.ptp(risks) > 0.5
    assert_allclose(shares.iloc[:, :-1].sum(axis=1), risks - shares["base risk"].iloc[0], atol=1e-8)


def test_a_column_that_the_model_does_not_use_gets_no_share(auto):
    # It is known only after the one landmark, so it has no feature that varies.
    visits = X.assign(later=X["age"].where(X["time"] > 3))
    own = auto(["bili"], covariates=["later"], horizon=2, landmarks=[1], cause=2).fit(visits, y)
    assert_array_equal(own.explain(visits, landmark=5)["later"], 0)


def with_noise(n_subjects, seed, log_hazard):
    visits, outcome = study.simulate(n_subjects, seed, log_hazard)
    rng = np.random.default_rng([seed, 1])
    noise = rng.normal(size=(n_subjects, 2))[visits["id"]] + 0.5 * rng.normal(size=(len(visits), 2))
    return visits.assign(noise1=noise[:, 0], noise2=np.exp(noise[:, 1])), outcome


@pytest.mark.parametrize("n_subjects", [150, 600])
def test_without_signal_it_is_as_good_as_kaplan_meier(auto, n_subjects):
    new = with_noise(3000, 99, lambda *_: 0.0)
    rows = [with_noise(n_subjects, seed, lambda *_: 0.0) for seed in range(2)]
    brier = landmark_scorer("brier", **WINDOWS)
    null = LandmarkSurvivalPredictor(["m"], process=CarryForward(), alpha=1e9, **WINDOWS)
    ratios = [brier(auto(**WINDOWS).fit(*own), *new) / brier(null.fit(*own), *new) for own in rows]
    assert np.mean(ratios) < 1.01


def test_it_keeps_a_true_linear_hazards_skill_and_finds_the_marker(auto):
    def log_hazard(level, slope, arm, time):
        return 0.7 * (level + slope * time) - 0.4 * arm

    # One training sample's ratio has a standard deviation of 0.06, so the skills are those of several.
    new, skills = with_noise(3000, 99, log_hazard), []
    for train in (with_noise(600, seed, log_hazard) for seed in range(5)):
        own = auto(**WINDOWS).fit(*train)
        linear = LandmarkSurvivalPredictor(own.markers_, covariates=own.covariates_, **WINDOWS).fit(*train)
        skills.append([SKILL(own, *new), SKILL(linear, *new)])
    assert np.divide(*np.mean(skills, axis=0)) > 0.9
    sizes = own.explain(new[0][:3000], landmark=2).abs().mean()
    assert sizes["m"] > 5 * sizes[["noise1", "noise2", "visit pattern"]].max()


def test_heavily_tied_and_competing_events_keep_their_mean_risks(auto):
    rng = np.random.default_rng(0)
    marker = rng.normal(size=3000)
    year, censored = np.ceil(rng.exponential(2 * np.exp(-marker))), rng.integers(1, 6, 3000)
    cause = 1 + (rng.random(3000) < 0.6)
    visits = pd.DataFrame({"id": range(3000), "time": 0.0, "m": marker})
    outcome = pd.DataFrame({"event": cause * (year <= censored), "time": np.minimum(year, censored)})
    own = auto(horizon=3, cause=2).fit(visits, outcome)
    risks = own.predict_cumulative_incidence_function(visits, True, times=[1, 3]).mean(axis=0)
    assert_allclose(risks, [np.mean((year <= t) & (cause == 2)) for t in (1, 3)], atol=0.015)


def test_it_survives_three_events(auto, capsys):
    visits, outcome = study.steady(60, 0)
    few = outcome.assign(
        event=outcome["event"] & visits["id"].isin(visits["id"][outcome["event"]].unique()[:3])
    )
    own = auto(horizon=8, verbose=1).fit(visits, few)
    assert 0 < own.predict(visits).mean() < 0.3
    assert "learning cause 1" in capsys.readouterr().out


def test_whole_weights_equal_repeated_subjects(auto, monkeypatch):
    # Inner folds would part a subject's copies, and trees would learn them by heart. Without folds there are no trees.
    monkeypatch.setattr("visitwise.survival.auto._ensemble._folds", lambda *_: None)
    model = auto(["bili", "ascites"], covariates="age", horizon=2, cause=2)
    counts = np.where(y["event"] == 2, 1, 4)
    copies = np.repeat(np.arange(len(X)), counts)
    repeated = X.iloc[copies].assign(
        id=X["id"].iloc[copies] * 10 + pd.Series(copies).groupby(copies).cumcount().to_numpy()
    )
    weighted = clone(model).fit(X, y, sample_weight=counts).predict(X)
    assert_allclose(weighted, model.fit(repeated, y[copies]).predict(X), rtol=1e-3)


def test_more_weight_on_the_survivors_lowers_the_risks(model):
    heavier = clone(model).fit(X, y, sample_weight=np.where(y["event"] == 2, 1, 4))
    assert (
        heavier.predict_risk(X, y=y, landmark=2).mean() < 0.75 * model.predict_risk(X, y=y, landmark=2).mean()
    )


def test_it_is_recalibrated_saved_and_drawn(model):
    saved = pickle.dumps(make_pipeline(model))
    assert sum(np.float64(value).tobytes() in saved for value in X["age"].unique()) <= 4
    pipeline = pickle.loads(saved)
    assert_allclose(
        RecalibratedPredictor(pipeline).fit(X, y).predict(X).mean(), model.predict(X).mean(), rtol=0.2
    )
    display = ExplanationDisplay.from_estimator(pipeline, X, subject=11, landmark=7, max_columns=3)
    assert display.ax_.patches[-1].get_width() == pytest.approx(model.predict_risk(X, landmark=7)[11])
    assert len(PatientDisplay.from_estimator(pipeline, X, subject=11).ax_) == 4


def test_events_on_the_horizon_count_in_any_unit(auto):
    rng = np.random.default_rng(0)
    marker = rng.normal(size=400)
    month = np.minimum(np.ceil(rng.exponential(6 * np.exp(-marker))), 12)
    risks = []
    for unit in (1, 0.1, 1 / 12):
        visits = pd.DataFrame({"id": range(400), "time": 0.0, "m": marker})
        outcome = pd.DataFrame({"event": month < 12, "time": month * unit})
        own = auto(horizon=unit, landmarks=np.arange(6) * unit).fit(visits, outcome)
        risks.append(own.predict(visits))
    assert_allclose(risks[1:], [risks[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("weight", [1 / 312, 5000])
def test_the_scale_of_sampling_weights_changes_nothing(model, weight):
    own = clone(model).fit(X, y, sample_weight=np.full(len(X), weight))
    assert_allclose(own.predict(X), model.predict(X), rtol=1e-6)


def test_a_markers_unseen_label_counts_as_missing():
    labelled = X.assign(ascites=X["ascites"].map({0: "no", 1: "yes"}))
    own, odd = AutoLandmarkPredictor(horizon=2, cause=2).fit(labelled, y), X.index % 50 == 0
    with pytest.warns(UserWarning, match="'ascites'.*training did not see.*'unsure'"):
        risks = own.predict(labelled.assign(ascites=labelled["ascites"].mask(odd, "unsure")))
    assert_array_equal(risks, own.predict(labelled.assign(ascites=labelled["ascites"].mask(odd))))


def test_those_not_yet_measured_are_at_risk_with_their_covariates(auto):
    late = ((X["id"] % 2 == 0) & (X["time"] == 0) & X["id"].duplicated(keep="last")).to_numpy()
    empty = X.assign(**{name: X[name].mask(late) for name in ("bili", "chol", "ascites")})
    own = auto(horizon=2, cause=2, entry=0, landmarks=[0, 1, 2])
    assert_allclose(own.fit(X[~late], y[~late]).predict(X), own.fit(empty, y).predict(X), rtol=1e-6)


def test_a_column_that_is_blank_for_the_living_is_set_aside():
    code = np.where(y["event"] > 0, X["id"] % 17, np.nan)
    with pytest.warns(UserWarning, match="'diagnosis', as it is a leak"):
        AutoLandmarkPredictor(horizon=2, cause=2).fit(X[["id", "time", "age"]].assign(diagnosis=code), y)


@pytest.mark.parametrize("weight", [10, 7.5])
def test_a_heavy_weight_does_not_make_one_persons_label_common(weight):
    visits = X[["id", "time", "age"]].assign(record="MRN" + X["id"].astype(str))
    with pytest.warns(UserWarning, match="'record', as it is constant, empty, or all rare labels"):
        own = AutoLandmarkPredictor(horizon=2, cause=2).fit(
            visits, y, sample_weight=np.where(y["event"], 1, weight)
        )
    assert b"MRN" not in pickle.dumps(own)
