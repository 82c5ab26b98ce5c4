import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from visitwise._numerics.gaps.distributions import NAMED_DISTRIBUTIONS, Standardised

try:
    from scipy.integrate import tanhsinh
except ImportError:  # it is public from SciPy 1.15
    from scipy.integrate._tanhsinh import _tanhsinh as tanhsinh

NEAR = [-30.0, -3.0, -1.2, -0.9, -0.3, 0.0, 0.7, 2.0]
CASES = {
    "normal": (NAMED_DISTRIBUTIONS["normal"], stats.norm(), [9.0, 40.0, 300.0]),
    "t3": (NAMED_DISTRIBUTIONS["t3"], stats.t(3), [19.9, 20.1, 1e3, 1e7]),
    "exponential": (NAMED_DISTRIBUTIONS["exponential"], stats.expon(), [40.0, 1e3]),
    "scipy logistic": (Standardised(stats.logistic), stats.logistic(), [30.0, 300.0, 2e3]),
    "scipy t": (Standardised(stats.t(4, 7, 2)), stats.t(4), [50.0, 1e6]),
    "scipy extreme value": (Standardised(stats.gumbel_l), stats.gumbel_l(), [4.0, 5.2]),
    "scipy kinked": (Standardised(stats.laplace_asymmetric(2)), stats.laplace_asymmetric(2), [40.0]),
    "scipy infinite density": (Standardised(stats.gamma(0.5)), stats.gamma(0.5), [100.0]),
}


def by_integration(source, w):
    """Integrate the density beyond w, relative to its value there so that nothing underflows."""
    center, spread = source.mean(), source.std()
    w = max(w, (source.support()[0] - center) / spread)
    peak = max(w, 0.0)
    level = source.logpdf(center + spread * peak)
    edges = np.unique(
        np.r_[w, max(w, -center / spread), peak + max(peak, 1) * np.r_[0, np.logspace(-6, 14, 41)]]
    )

    def density(u, power):
        with np.errstate(all="ignore"):
            return u**power * np.nan_to_num(np.exp(source.logpdf(center + spread * u) - level), posinf=0)

    pieces = tanhsinh(density, edges[:-1], edges[1:], args=(np.arange(3)[:, None],), atol=1e-30)
    mass, first, second = pieces.integral.sum(axis=1)
    return first / mass, second / mass


@pytest.mark.parametrize("case", CASES)
def test_tail_moments_equal_numerical_integration_far_into_the_tail(case):
    distribution, source, far = CASES[case]
    w = np.array(NEAR + far)
    expected = np.array([by_integration(source, point) for point in w]).T
    # The reference itself cannot resolve the mass beside an infinite density.
    assert_allclose(distribution.tail(w)[:2], expected, rtol=1e-9, atol=1e-7 if "infinite" in case else 1e-10)


@pytest.mark.parametrize("case", CASES)
def test_slopes_are_the_derivatives_of_the_tail_moments(case):
    distribution, _, far = CASES[case]
    w = np.array(NEAR + far)
    step = 1e-6 * np.maximum(np.abs(w), 1)
    change = (np.array(distribution.tail(w + step)) - np.array(distribution.tail(w - step))) / (2 * step)
    assert_allclose(distribution.tail(w)[2:], change[:2], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_density_survival_and_quantiles_are_those_of_the_standardised_distribution(case):
    distribution, source, _ = CASES[case]
    w = np.array([-0.5, 0.0, 1.5, 4.0])
    x = source.mean() + source.std() * w
    assert_allclose(distribution.log_density(w), source.logpdf(x) + np.log(source.std()), rtol=1e-9)
    assert_allclose(distribution.log_survival(w), source.logsf(x), rtol=1e-9)
    assert_allclose(distribution.invert_log_survival(source.logsf(x)), w, atol=1e-7)


def test_a_gap_beyond_a_bounded_support_is_taken_to_end_there():
    w, top = np.array([0.5, 1.73, 5.0]), np.sqrt(3)
    tail = Standardised(stats.uniform()).tail(w)
    assert_allclose(tail.first, np.where(w < top, (w + top) / 2, w), rtol=1e-9)
    assert_allclose(tail.second, np.where(w < top, (w**2 + w * top + 3) / 3, w**2), rtol=1e-9)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="scipy has no random variable classes yet")
def test_scipys_newer_random_variables_are_read_too():
    w = np.array([-2.0, 1.0, 25.0])
    newer, normal = Standardised(stats.Normal(mu=3, sigma=2)), NAMED_DISTRIBUTIONS["normal"]
    assert_allclose(newer.tail(w), normal.tail(w), rtol=1e-7)
    assert_allclose(newer.invert_log_survival(newer.log_survival(w)), w)
