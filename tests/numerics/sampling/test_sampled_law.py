import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from visitwise._numerics.sampling.sampled_distribution import Selection, sampled_moments


def literal_moments(expect, mean, sigma, level, slope, ratio, h):
    """The means of u to u⁴ among sampled rows, and the mean of ρ; `expect` integrates over the population."""

    def moment(power):
        return expect(
            lambda y: ((y - mean) / sigma) ** power * (1 + (ratio - 1) * special.expit(level + slope * h(y)))
        )

    moments = np.array([moment(power) for power in range(5)])
    return moments[1:] / moments[0], moments[0]


def check(found, row, expect, mean, sigma, level, slope, ratio, h):
    (m1, m2, m3, m4), total = literal_moments(expect, mean, sigma, level, slope, ratio, h)
    assert_allclose(found.log_total[row], np.log(total), atol=1e-8)
    assert_allclose(found.mean[:, row], [m1, m2], rtol=1e-7, atol=1e-8)
    covariance = [[m2 - m1**2, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2**2]]
    assert_allclose(found.covariance[:, :, row], covariance, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("h", "slope"),
    [
        (lambda y: y, 1.0),
        (lambda y: y, 40.0),
        (lambda y: np.abs(y - 0.3), 4.0),
        (lambda y: 1.0 * (y > 0.3), 6.0),
    ],
    ids=["smooth", "steep", "kink", "jump"],
)
def test_gaussian_moments_equal_adaptive_quadrature(h, slope):
    mean, level, ratio, sigma = (
        np.array([0.1, -2.0, 900.0]),
        np.array([-3.0, 1, -2]),
        np.array([9, 0.01, 5]),
        1.3,
    )
    found = sampled_moments("gaussian", mean, mean, sigma, Selection(level, np.full(3, slope), ratio, h))
    for row, mu in enumerate(mean):

        def expect(f, mu=mu, row=row):
            def integrand(y):
                return f(y) * np.exp(-(((y - mu) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))

            return integrate.quad(integrand, mu - 14, mu + 14, points=[0.3, -level[row] / slope], limit=200)[
                0
            ]

        check(found, row, expect, mu, sigma, level[row], slope, ratio[row], h)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_discrete_moments_equal_sums_over_the_whole_support(family):
    mean = np.array([1e-3, 0.25, 6.0, 700.0] if family == "poisson" else [1e-3, 0.25, 0.5, 0.99])
    linear = np.log(mean) if family == "poisson" else special.logit(mean)
    level, slope, ratio = (
        np.array([-3.0, -2, 4, -73]),
        np.array([5.0, 2, -1, 0.1]),
        np.array([1e3, 20, 0.1, 9]),
    )
    found = sampled_moments(family, linear, mean, 1.0, Selection(level, slope, ratio, lambda y: y))
    y = np.arange(2000.0)
    for row, mu in enumerate(mean):
        mass = stats.poisson.pmf(y, mu) if family == "poisson" else stats.bernoulli.pmf(y, mu)
        check(
            found, row, lambda f, m=mass: m @ f(y), mu, 1.0, level[row], slope[row], ratio[row], lambda y: y
        )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_sensitivities_are_the_derivatives_of_the_means(family):
    mean = np.array([0.4, 3.0])

    def at(level, slope):
        selection = Selection(np.full(2, level), np.full(2, slope), np.full(2, 7.0), lambda y: np.abs(y - 1))
        return sampled_moments(family, np.log(mean), mean, 1.0, selection)

    for k, (da, db) in enumerate(1e-4 * np.eye(2)):
        numeric = (at(-2 + da, 1.5 + db).mean - at(-2 - da, 1.5 - db).mean) / 2e-4
        assert_allclose(at(-2.0, 1.5).sensitivity[:, k], numeric, atol=1e-6)
