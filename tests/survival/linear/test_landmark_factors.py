"""The baseline's factors at the landmarks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from visitwise import CarryForward, LandmarkSurvivalPredictor

LANDMARKS, HORIZON, RATE = [0, 2, 4, 6], 2, 0.04


def cohort(n, drift, seed, earliest_end=3):
    """The hazard is RATE exp(m / 2 + drift × the last landmark)."""
    rng = np.random.default_rng(seed)
    m = rng.normal(size=n)
    waits = rng.exponential(size=(n, 4)) / (RATE * np.exp(m[:, None] / 2 + drift * np.array(LANDMARKS)))
    event = np.where(waits < HORIZON, LANDMARKS + waits, np.inf).min(axis=1)
    end = rng.uniform(earliest_end, 16, n)
    X = pd.DataFrame({"id": np.arange(n), "time": -1.0, "m": m})
    return X, pd.DataFrame({"event": event < end, "time": np.minimum(event, end)})


def predictor(**settings):
    defaults = {"process": CarryForward(), "horizon": HORIZON, "landmarks": LANDMARKS, "entry": 0}
    return LandmarkSurvivalPredictor(["m"], **defaults | settings)


X, y = cohort(1500, 0.2, 0)


@pytest.mark.parametrize("cause", [1, 2])
def test_each_landmarks_mean_risk_is_the_observed_one(cause):
    """Nobody is censored, so that is the share with the event."""
    visits, outcomes = cohort(3000, 0.2, 0, earliest_end=9)
    outcomes["event"] = outcomes["event"] * (1 + visits["id"] % 2)
    model = predictor(cause=cause).fit(visits, outcomes)
    for landmark in LANDMARKS:
        left = outcomes[outcomes["time"] > landmark]
        share = ((left["event"] == cause) & (left["time"] <= landmark + HORIZON)).mean()
        # The fit combines the causes on a coarser grid than a prediction does.
        assert model.predict_risk(visits, y=outcomes, landmark=landmark).mean() == pytest.approx(
            share, rel=1e-3
        )


@pytest.mark.parametrize("deaths", [(200, 480), (200, 8)])
def test_yearly_deaths_give_each_years_share(deaths):
    time = np.repeat([1.0, 2.0, 3.0], [*deaths, 1000 - sum(deaths)])
    visits, outcomes = X[:1000], pd.DataFrame({"event": time < 3, "time": time})
    model = predictor(horizon=1, landmarks=[0, 1]).fit(visits, outcomes)
    risks = [model.predict_risk(visits, y=outcomes, landmark=landmark).mean() for landmark in (0, 1)]
    assert_allclose(risks, np.divide(deaths, [1000, 800]), rtol=1e-6)


def test_the_factors_scale_the_hazard_and_leave_the_coefficients():
    model, plain = predictor().fit(X, y), predictor(hazard_formula="m").fit(X, y)
    assert_array_equal(plain.landmark_factors_, 1)
    assert_array_equal(predictor(entry=None).fit(X, y).landmark_factors_, 1)
    assert_allclose(model.summary(), plain.summary(), rtol=1e-8)
    for landmark, factor in [
        (2, model.landmark_factors_[1]),
        (3, np.sqrt(model.landmark_factors_[1:3].prod())),
    ]:
        hazards = [-np.log1p(-own.predict_risk(X[:9], landmark=landmark)) for own in (model, plain)]
        assert_allclose(hazards[0], factor * hazards[1], rtol=1e-8)


def test_the_factors_ignore_order_and_units_and_take_weights_as_repeats():
    counts = 1 + np.arange(len(X)) % 3
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(len(X)), counts))
    visits = X.iloc[rows].assign(id=np.arange(len(rows)), time=-12.0, m=lambda X: 5 - 3 * X["m"])
    repeated = predictor(horizon=12 * HORIZON, landmarks=12 * np.array(LANDMARKS))
    repeated.fit(visits, y.iloc[rows].assign(time=lambda y: 12 * y["time"]))
    weighted = predictor().fit(X, y, sample_weight=counts)
    assert np.ptp(weighted.landmark_factors_) > 0.5
    assert_allclose(weighted.landmark_factors_, repeated.landmark_factors_, rtol=1e-7)


def test_a_steady_hazard_keeps_one_baseline():
    for seed in range(20):
        visits, outcomes = cohort(1000, 0.0, seed)
        rows, weights = np.repeat(np.arange(1000), 5), np.random.default_rng(seed).lognormal(size=1000)
        families = visits.iloc[rows].assign(id=np.arange(5000), family=rows)
        for model in (
            predictor().fit(visits, outcomes),
            predictor().fit(visits, outcomes, sample_weight=weights),
            predictor(cluster_col="family").fit(families, outcomes.iloc[rows]),
        ):
            assert_array_equal(model.landmark_factors_, 1)


def test_check_fit_does_not_blame_a_term_for_the_baselines_drift():
    samples = [cohort(1500, 0.2, seed) for seed in range(20)]
    p_values = [
        predictor(entry=None).fit(*own).check_fit(*own).loc[("landmark", "m"), "p_value"] for own in samples
    ]
    assert abs(np.mean(p_values) - 0.5) < 3 / np.sqrt(12 * 20)


def test_a_drifting_risk_is_recovered_and_its_intervals_cover():
    patient, truth = X[:1].assign(m=0.5), -np.expm1(-HORIZON * RATE * np.exp(0.25 + 0.2 * np.array([0, 6])))
    results = []
    for seed in range(150):
        model = predictor().fit(*cohort(1000, 0.2, seed))
        results.append(
            [model.predict_interval(patient, landmark=at, times=[HORIZON]).iloc[0, 3:] for at in (0, 6)]
        )
    risk, low, high = np.array(results).transpose(2, 0, 1)
    assert (np.abs(risk.mean(axis=0) - truth) < 3 * risk.std(axis=0) / np.sqrt(len(risk))).all()
    assert 0.92 <= np.mean((low < truth) & (truth < high)) <= 0.98
