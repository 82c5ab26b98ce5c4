import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from visitwise._numerics.compiled import kernels
from visitwise._numerics.compiled.exponential import exp_minus
from visitwise._numerics.pairs import exact_sums as pair_sums
from visitwise._numerics.pairs.exact_sums import exact_sweep
from visitwise._numerics.pairs.interpolated_sums import interpolated_sweep
from visitwise._numerics.pairs.weighted_chi2 import weighted_chi2_tail


def draw(sizes, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, sum(sizes)))
    eta = np.array([0.5, -0.3, 0.1]) @ x
    return eta + rng.normal(size=len(eta)), eta, x, np.r_[0, np.cumsum(sizes)]


def test_the_vectorised_exponential_has_fourteen_digits():
    x = np.r_[np.linspace(-30, 40, 1001), 0.0, 1e-17, 250.0]
    assert_allclose([exp_minus(value) for value in x], np.exp(-x), rtol=5e-14)
    assert 0 < exp_minus(np.inf) < 1e-100


@pytest.mark.parametrize("tile", [4000, 170])
@pytest.mark.parametrize("strength", [1, 500])
def test_the_exact_sweep_equals_sums_over_the_full_matrix_of_pairs(monkeypatch, tile, strength):
    monkeypatch.setattr(pair_sums, "_TILE", tile)
    sizes = [1, 3, 200, *[4] * 100, 1, 2]
    y, eta, x, offsets = draw(sizes)
    subject = np.repeat(np.arange(len(sizes)), sizes)
    apart, gap, difference = subject[:, None] != subject, y[:, None] - y, x[:, :, None] - x[:, None]
    u = strength * gap * (eta[:, None] - eta)
    weight = apart * gap**2 * special.expit(u) * special.expit(-u)

    sums = exact_sweep(y, strength * eta, x, offsets)
    assert_allclose(sums.log_likelihood, special.log_expit(u)[apart].sum() / 2, rtol=1e-12)
    assert_allclose(sums.scores, (apart * gap * special.expit(-u) * difference).sum(axis=2), atol=1e-9)
    assert_allclose(sums.curvature, (weight * difference).sum(axis=2), atol=1e-9)
    assert_allclose(sums.weight, weight.sum(axis=1), atol=1e-9)


def test_threads_do_not_change_a_digit(monkeypatch):
    monkeypatch.setattr(pair_sums, "_TILE", 100)
    data, sums = draw([5] * 120), []
    for n_threads in (1, 2):
        monkeypatch.setattr(kernels, "thread_count", lambda n=n_threads: n)
        sums.append(exact_sweep(*data))
    assert sums[0].log_likelihood == sums[1].log_likelihood
    assert_array_equal(sums[0].by_row, sums[1].by_row)


@pytest.mark.parametrize("case", ["plain", "far rows", "crowded subject"])
def test_the_interpolated_sweep_approaches_the_exact_one(case):
    y, eta, x, offsets = draw([2100, *[5] * 100] if case == "crowded subject" else [5] * 300)
    if case == "far rows":
        y[[3, 4]], eta[700] = [200, -90], 50
    exact = exact_sweep(y, eta, x, offsets)
    coarse, fine = (interpolated_sweep(y, eta, x, offsets, n_cells) for n_cells in (32, 64))
    errors = [
        np.abs(sums.by_row - exact.by_row).max() / np.abs(exact.by_row).mean() for sums in (coarse, fine)
    ]
    assert errors[1] < min(1e-3, errors[0] / 10)
    assert_allclose(fine.log_likelihood, exact.log_likelihood, rtol=1e-7)


@pytest.mark.parametrize("df", [1, 2, 5, 60])
@pytest.mark.parametrize("value", [0, 1e-6, 0.5, 4, 70, 900, 1e7])
def test_equal_weights_give_the_chi_squared_tail_however_small(df, value):
    assert_allclose(weighted_chi2_tail(3 * value, np.full(df, 3.0)), special.chdtrc(df, value), rtol=1e-9)


@pytest.mark.parametrize("small", [0.6, 1e-3])
@pytest.mark.parametrize("value", [0.3, 5, 40])
def test_unequal_weights_give_the_convolution(small, value):
    def given(z):
        return 2 * stats.norm.pdf(z) * special.chdtrc(1, max(value - small * z**2, 0))

    expected = integrate.quad(given, 0, 14, points=[min(np.sqrt(value / small), 13)], epsabs=0)[0]
    assert_allclose(weighted_chi2_tail(value, np.array([small, 1.0])), expected, rtol=1e-7)
