import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sksurv import metrics as sksurv_metrics
from sksurv.nonparametric import cumulative_incidence_competing_risks
from sksurv.util import Surv
from stand_ins import landmark_brier, tied_sample

from visitwise._numerics.evaluation import scores
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.cox_censoring import CoxWindow

seeds = st.integers(0, 10_000)


def uncensored(time, code, until, *, inclusive, count=1.0):
    """Kaplan-Meier's curve of censoring, factor by factor; events leave first."""
    chance = 1.0
    for u in np.unique(time[code == 0]):
        if u < until or (inclusive and u == until):
            censored = (time == u) & (code == 0)
            chance *= 1 - np.sum(count * censored) / np.sum(count * (censored | (time > u)))
    return chance


def literal_weights(time, code, end, count=1.0):
    return np.array(
        [
            1 / uncensored(time, code, min(t, end), inclusive=t > end, count=count) if c or t > end else 0
            for t, c in zip(time, code, strict=True)
        ]
    )


def literal_scores(time, code, risk, count):
    weights, case = count * literal_weights(time, code, 5, count), (code == 1) & (time <= 5)
    brier = weights @ (case - risk) ** 2 / count.sum()
    null = weights @ (case - weights @ case / count.sum()) ** 2 / count.sum()
    pairs = np.outer(weights * case, weights * ~case)
    auc = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
    return np.array([brier, 1 - brier / null, auc])


def test_six_subjects_worked_by_hand():
    # An event and a censoring at 2, then a censoring at 3: G is 1, 4/5 and 3/5. One event is on the horizon.
    time, code = np.array([2.0, 2, 3, 4, 6, 7]), np.array([1, 0, 0, 1, 1, 0])
    window = KaplanMeierWindow(time, code, 1, 3)
    np.testing.assert_allclose(window.weights(), [1, 0, 0, 5 / 3, 5 / 3, 5 / 3])
    risk = np.array([0.9, 0.5, 0.5, 0.4, 0.4, 0.1])
    expected = (0.01 + 5 / 3 * (0.36 + 0.16 + 0.01)) / 6
    assert landmark_brier(time, code, risk, landmark=1, horizon=3, cause=1) == pytest.approx(expected)
    assert scores.auc(window, risk, 1).value == pytest.approx((1 + 5 / 3 * 0.75) / (1 + 5 / 3))


@given(seeds)
def test_scores_and_influences_equal_the_literal_formulas_under_ties_and_competing_causes(seed):
    time, code, risk = tied_sample(seed, n=20)
    window, ones = KaplanMeierWindow(time, code, 0, 5), np.ones(20)
    found = [score(window, risk, 1) for score in (scores.brier, scores.brier_skill, scores.auc)]
    np.testing.assert_allclose([e.value for e in found], literal_scores(time, code, risk, ones), atol=1e-12)
    slopes = [
        (literal_scores(time, code, risk, ones + step) - literal_scores(time, code, risk, ones - step)) / 2e-5
        for step in 1e-5 * np.eye(20)
    ]
    np.testing.assert_allclose([e.influence for e in found], np.transpose(slopes), atol=1e-8)


@given(seeds)
def test_concordance_equals_the_literal_sum_over_pairs(seed):
    time, code, risk = tied_sample(seed)
    before = np.array([uncensored(time, code, t, inclusive=False) for t in time])
    concordant = comparable = 0.0
    for i in np.flatnonzero((code == 1) & (time <= 5)):
        later = (time > time[i]) | ((time == time[i]) & (code == 0))
        weight = later / before[i] ** 2 + ((code == 2) & (time <= time[i])) / (before[i] * before)
        concordant += weight @ (1 + np.sign(risk[i] - risk)) / 2
        comparable += weight.sum()
    window = KaplanMeierWindow(time, code, 0, 5)
    assert scores.concordance(window, risk, 1) == pytest.approx(concordant / comparable)


def test_scores_equal_scikit_survivals_on_untied_data():
    rng = np.random.default_rng(0)
    rate = rng.lognormal(-1, 0.7, 300)
    event, censoring = rng.exponential(1 / rate), rng.exponential(4, 300)
    y = Surv.from_arrays(event < censoring, np.minimum(event, censoring))
    window, risk = KaplanMeierWindow(y["time"], y["event"].astype(int), 0, 2), -np.expm1(-2 * rate)
    assert scores.brier(window, risk, 1).value == pytest.approx(
        sksurv_metrics.brier_score(y, y, 1 - risk, 2)[1][0]
    )
    assert scores.auc(window, risk, 1).value == pytest.approx(
        sksurv_metrics.cumulative_dynamic_auc(y, y, risk, 2)[0][0]
    )
    assert scores.concordance(window, risk, 1) == pytest.approx(
        sksurv_metrics.concordance_index_ipcw(y, y, risk, tau=2)[0]
    )
    fine = np.linspace(y["time"].min(), 2, 2000)
    curves = -np.expm1(-np.outer(rate, scores.integration_times(2)))
    assert scores.integrated_brier(window, curves, 1) == pytest.approx(
        sksurv_metrics.integrated_brier_score(y, y, np.exp(-np.outer(rate, fine)), fine), rel=5e-3
    )


@given(seeds)
def test_the_incidence_is_aalen_and_johansens(seed):
    time, code, _ = tied_sample(seed)
    times, incidences = cumulative_incidence_competing_risks(code, time)
    found = [scores.observed_incidence(KaplanMeierWindow(time, code, 0, 5), cause) for cause in (1, 2)]
    np.testing.assert_allclose(found, incidences[1:, times <= 5][:, -1])


@given(seeds, st.sampled_from([0.1, 1 / 365.25, 1 / 7, 86400.0]), st.integers(-5000, 5000))
def test_times_on_the_horizon_stay_there_in_any_unit_and_origin(seed, unit, origin):
    time, code, risk = tied_sample(seed)
    expected = landmark_brier(time, code, risk, landmark=0, horizon=5, cause=1)
    moved = {"landmark": origin * unit, "horizon": 5 * unit, "cause": 1}
    assert landmark_brier((time + origin) * unit, code, risk, **moved) == pytest.approx(expected)


@pytest.mark.parametrize(("landmark", "horizon", "end"), [(0.1, 0.7, 0.8), (0.1, 0.2, 0.3)])
def test_a_study_that_ends_on_the_horizon_is_scored_whichever_way_the_sum_rounds(landmark, horizon, end):
    assert landmark + horizon != end
    time, code, risk = np.array([0.2, end, end, end]), np.array([1, 1, 0, 0]), np.array([0.9, 0.6, 0.3, 0.2])
    found = landmark_brier(time, code, risk, landmark=landmark, horizon=horizon, cause=1)
    assert found == pytest.approx(np.mean((code - risk) ** 2))


@pytest.mark.parametrize("n", [0, 2])
def test_no_score_exists_without_someone_followed_to_the_horizon(n):
    window, risk = KaplanMeierWindow(np.array([1.0, 2])[:n], np.array([1, 0])[:n], 0, 5), np.full(n, 0.5)
    for score in (scores.brier, scores.brier_skill, scores.auc):
        assert np.isnan([score(window, risk, 1).value, score(window, risk, 1).se]).all()
    assert np.isnan(scores.concordance(window, risk, 1))
    assert np.isnan(scores.integrated_brier(window, risk[:, None], 1))


@given(seeds)
def test_the_area_under_the_roc_curve_is_the_auc(seed):
    time, code, risk = tied_sample(seed)
    window = KaplanMeierWindow(time, code, 0, 5)
    false, true, _ = scores.roc_curve(window, risk, 1)
    assert np.trapezoid(true, false) == pytest.approx(scores.auc(window, risk, 1).value)


def cox_window(time, code, z):
    """Each row of `z` is one subject's covariate at the visits at times 0 and 2."""
    n = len(time)
    visits = {"subject": np.repeat(np.arange(n), 2), "visit_time": np.tile([0.0, 2.0], n)}
    return CoxWindow(time, code, 0, 5, covariates=z.reshape(2 * n, -1), **visits)


@given(seeds)
def test_a_cox_model_whose_covariate_tells_nothing_gives_kaplan_meiers_weights_and_influences(seed):
    time, code, risk = tied_sample(seed)
    cox, plain = cox_window(time, code, np.ones((40, 2))), KaplanMeierWindow(time, code, 0, 5)
    for horizon in (None, 3):
        np.testing.assert_allclose(cox.weights(horizon), plain.weights(horizon))
    np.testing.assert_allclose(*(scores.auc(w, risk, 1).influence for w in (cox, plain)), atol=1e-12)


def dependent_sample(n, seed, step=None):
    """Censoring and the event both follow a marker that changes at time 2."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 2)).cumsum(axis=1) * 0.7

    def draw(base):
        wait = rng.exponential(np.exp(-z) / base)
        return np.where(wait[:, 0] <= 2, wait[:, 0], 2 + wait[:, 1])

    event, censoring = draw(0.1), draw(0.08)
    if step:
        event, censoring = np.ceil(event / step) * step, np.ceil(censoring / step) * step
    return np.minimum(event, censoring), (event <= censoring).astype(int), z, event


@pytest.mark.parametrize("step", [None, 1.0])
def test_cox_weights_remove_the_bias_of_censoring_that_follows_the_marker(step):
    time, code, z, event = dependent_sample(40_000, 0, step)
    risk = 1 / (1 + np.exp(1 - z[:, 0]))
    cox, plain = cox_window(time, code, z), KaplanMeierWindow(time, code, 0, 5)
    complete = KaplanMeierWindow(event, np.ones_like(code), 0, 5)
    truth = scores.observed_incidence(complete, 1)
    assert scores.observed_incidence(cox, 1) == pytest.approx(truth, abs=0.008)
    assert scores.observed_incidence(plain, 1) < truth - 0.025
    assert scores.concordance(cox, risk, 1) == pytest.approx(scores.concordance(complete, risk, 1), abs=0.008)


def test_cox_influences_equal_the_change_from_leaving_a_subject_out():
    time, code, z, _ = dependent_sample(1000, 1)
    risk = np.full(1000, 0.1)
    full = scores.brier(cox_window(time, code, z), risk, 1)
    changes = []
    for keep in np.arange(1000) != np.arange(30)[:, None]:
        changes.append(
            full.value - scores.brier(cox_window(time[keep], code[keep], z[keep]), risk[keep], 1).value
        )
    np.testing.assert_allclose(full.influence[:30], changes, rtol=0.02, atol=3e-6)
