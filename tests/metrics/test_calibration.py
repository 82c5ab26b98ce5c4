import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning

from visitwise.metrics import landmark_calibration

WINDOW = {"landmark": 0, "horizon": 1}


def simulate(n, censoring=2.0):
    """Give outcomes under competing causes, and the true incidence of cause 1 by time 1."""
    rng = np.random.default_rng(0)
    rate = rng.lognormal(-1, 1, n)
    times = rng.exponential([np.full(n, censoring), 1 / rate, np.full(n, 1 / 0.3)])
    outcomes = pd.DataFrame({"event": times.argmin(axis=0), "time": times.min(axis=0)})
    return outcomes, rate / (rate + 0.3) * -np.expm1(-rate - 0.3)


def test_without_censoring_the_results_are_statsmodels_logistic_regressions():
    outcomes, risk = simulate(400, censoring=1e9)
    risk = risk**1.3
    case, x = ((outcomes["event"] == 1) & (outcomes["time"] <= 1)).to_numpy(dtype=float), logit(risk)
    found = landmark_calibration(outcomes, risk, cause=1, n_bins=4, **WINDOW)

    def fit(design, **options):
        return sm.GLM(case, design, family=sm.families.Binomial(), **options).fit(cov_type="HC0", tol=1e-12)

    line, shift = fit(sm.add_constant(x)), fit(np.ones(400), offset=x)
    assert [found.slope, found.slope_se] == pytest.approx([line.params[1], line.bse[1]])
    assert [found.intercept, found.intercept_se] == pytest.approx([shift.params[0], shift.bse[0]])
    low, middle, high = np.sort(x)[[39, 199, 359]]
    terms = f"0 + cr(x, knots=[{middle}], lower_bound={low}, upper_bound={high})"
    spline = fit(np.asarray(formulaic.model_matrix(terms, pd.DataFrame({"x": x}))))
    assert found.ici == pytest.approx(np.abs(spline.fittedvalues - risk).mean())
    ends = spline.get_prediction().summary_frame().iloc[[x.argmin(), x.argmax()]]
    np.testing.assert_allclose(found.curve.iloc[[0, -1], 1:], ends.drop(columns="mean_se"), rtol=1e-6)
    counts = case[np.argsort(x)].reshape(4, 100).sum(axis=1)
    wilson = sm.stats.proportion_confint(counts, 100, method="wilson")
    np.testing.assert_allclose(found.bins[["observed", "ci_low", "ci_high"]].T, [counts / 100, *wilson])


@pytest.mark.parametrize(("shift", "stretch"), [(0, 1), (0.5, 2)])
def test_known_miscalibration_is_recovered_under_censoring_and_competing_causes(shift, stretch):
    outcomes, truth = simulate(30_000)
    risk = expit(shift + stretch * logit(truth))
    found = landmark_calibration(outcomes, risk, cause=1, **WINDOW)
    assert abs(found.slope - 1 / stretch) < 3 * found.slope_se < 0.06
    assert found.ici == pytest.approx(np.abs(risk - truth).mean(), abs=0.008)
    assert found.observed == pytest.approx(truth.mean(), abs=0.01)
    np.testing.assert_allclose(found.bins["observed"], np.sort(truth).reshape(5, -1).mean(axis=1), atol=0.02)


def test_equal_risks_have_an_index_but_no_slope():
    outcomes, _ = simulate(200)
    found = landmark_calibration(outcomes, np.full(200, 0.1), cause=1, **WINDOW)
    assert np.isnan(found.slope)
    assert found.ici == pytest.approx(found.observed - 0.1)
    assert found.intercept == pytest.approx(logit(found.observed) - logit(0.1))
    assert found.bins["n_subjects"].tolist() == [200]


def test_a_forests_few_distinct_risks_with_zeros_and_ones_are_calibrated():
    outcomes, truth = simulate(500)
    for risk in (truth.round(1), np.round(truth)):
        found = landmark_calibration(outcomes, risk, cause=1, **WINDOW)
        assert 0.3 < found.slope < 1.5
        assert np.isfinite(found.curve).all(axis=None)


def test_too_few_cases_give_a_warning():
    outcomes = pd.DataFrame({"event": [1, 1, 0, 0, 0, 0], "time": [0.5, 0.6, 2, 2, 2, 2]})
    risk = [0.9, 0.8, 0.4, 0.3, 0.2, 0.1]
    with pytest.warns(ConvergenceWarning, match="calibration curve at landmark 0"):
        bins = landmark_calibration(outcomes, risk, n_bins=2, **WINDOW).bins
    assert bins.loc[0, ["observed", "ci_high"]].tolist() == pytest.approx([0, 0.5615], abs=1e-4)
    with pytest.warns(UserWarning, match="calibration is undefined"):
        found = landmark_calibration(outcomes, risk, landmark=0, horizon=0.1)
    assert np.isnan(found.ici)
    assert found.curve.empty
