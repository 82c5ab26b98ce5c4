import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score

from visitwise import SamplingWeightedGEE
from visitwise.datasets import make_sampled_subjects, make_sampled_visits

TERMS = ["x", "time"]
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_without_probabilities_it_is_statsmodels_gee(family, correlation):
    X, y = make_sampled_subjects(80, family=family, random_state=0)
    model = SamplingWeightedGEE(TERMS, family=family, correlation=correlation).fit(X, y)
    structure = getattr(sm.cov_struct, correlation.title())()
    design = sm.add_constant(X[TERMS])
    reference = sm.GEE(y, design, X["id"], family=FAMILIES[family](), cov_struct=structure).fit(ctol=1e-10)
    assert_allclose(model.coef_, reference.params, rtol=1e-6)
    assert_allclose(model.covariance_, reference.cov_params(), rtol=1e-5)
    assert_allclose(model.correlation_, structure.dep_params or 0, rtol=1e-6)
    assert_allclose(model.dispersion_, (reference.resid_pearson**2).sum() / (len(y) - 3), rtol=1e-6)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_the_weighted_fit_solves_the_equations_written_with_full_matrices(correlation):
    X, y = make_sampled_subjects(80, random_state=0)
    keep = (X["id"] > 5) | (X["time"] == 0)  # some subjects with one visit
    X, y = X[keep], y[keep]
    options = {"sampling_probability": "probability", "family": "poisson", "correlation": correlation}
    model = SamplingWeightedGEE(TERMS, **options).fit(X, y)
    design, mean, weights = (
        sm.add_constant(X[TERMS]).to_numpy(),
        model.predict(X),
        1 / X["probability"].to_numpy(),
    )
    weights, pearson = weights / weights.mean(), (y - mean) / np.sqrt(mean)
    scores, information, products, n_pairs = [], 0, 0, 0
    for rows in X.groupby("id").indices.values():
        lags = np.abs(np.subtract.outer(rows, rows))
        lags = lags if correlation == "ar1" else np.minimum(lags, 1)
        covariance = model.correlation_**lags * np.sqrt(np.outer(mean[rows], mean[rows]))
        slope, weight = design[rows] * mean[rows, None], weights[rows[0]]
        scores.append(weight * slope.T @ np.linalg.solve(covariance, (y - mean)[rows]))
        information += weight * slope.T @ np.linalg.solve(covariance, slope)
        products += weight * np.outer(pearson[rows], pearson[rows])[lags == 1].sum() / 2
        n_pairs += weight * (lags == 1).sum() / 2
    values = np.linalg.solve(information, np.transpose(scores))
    assert_allclose(values.sum(axis=1), 0, atol=1e-8)
    assert_allclose(model.covariance_, values @ values.T, rtol=1e-7)
    assert_allclose(model.correlation_, products / (n_pairs - 3) / (weights @ pearson**2 / (len(y) - 3)))
    assert_allclose(model.score(X, y), d2_tweedie_score(y, mean, sample_weight=weights, power=1))


def test_errors_agree_with_the_jackknife():
    X, y = make_sampled_subjects(300, random_state=0)
    options = {"sampling_probability": "probability", "family": "poisson", "correlation": "ar1"}
    model = SamplingWeightedGEE(TERMS, **options).fit(X, y)
    assert_allclose(model.summary()["se"], jackknife_se(model, X, y), rtol=0.1)


def test_weights_remove_the_bias_of_sampled_visits():
    X, y = make_sampled_visits(20_000, random_state=0)
    weighted, naive = (
        SamplingWeightedGEE(TERMS, sampling_probability=p).fit(X, y) for p in ("probability", None)
    )
    assert weighted.wald_test(TERMS, value=[0.5, 0])["p_value"] > 0.01
    assert_allclose(weighted.dispersion_, 1, atol=0.03)
    assert naive.wald_test("x", value=0.5)["p_value"] < 1e-6


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_a_subject_with_5000_visits_needs_no_square_matrix(correlation):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.r_[np.zeros(5000), np.arange(1000) // 5 + 1], "time": np.arange(6000)})
    X["x"] = rng.normal(size=6000)
    tracemalloc.start()
    model = SamplingWeightedGEE("x", correlation=correlation).fit(X, X["x"] + rng.normal(size=6000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert_allclose(model.coef_, [0, 1], atol=0.06)


def test_the_correlation_stays_where_its_matrix_has_an_inverse():
    X = pd.DataFrame({"id": np.arange(400) // 4, "time": np.arange(400) % 4})
    noise = np.random.default_rng(0).normal(size=(100, 4))
    opposed, copies = (noise - noise.mean(axis=1, keepdims=True)).ravel(), np.repeat(noise[:, 0], 4)
    model = SamplingWeightedGEE("time", correlation="exchangeable")
    assert_allclose([model.fit(X, y).correlation_ for y in (opposed, copies)], [-0.5 / 3, 0.99])


@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_separation_names_the_term(correlation):
    X, y = make_sampled_subjects(80, random_state=0)
    with pytest.warns(ConvergenceWarning, match="did not settle: .*'x'"):
        SamplingWeightedGEE(TERMS, family="poisson", correlation=correlation).fit(X, y * (1 - X["x"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sampling_probability": "ratio"},
            r"at most 1, but column 'ratio' holds 9.09.* rows of .* not its weight",
        ),
        ({"sampling_probability": "z"}, "above 0 .* column 'z' holds 0.0"),
        ({"sampling_probability": 0.2}, "must name the column"),
        ({"sampling_probability": "p"}, "no column 'p'"),
        (
            {"sampling_probability": "probability", "correlation": "ar1"},
            "needs whole subjects.*'probability'",
        ),
        ({"correlation": "ar1", "time_col": None}, "Set time_col"),
        ({"correlation": "unstructured"}, "correlation must be one of"),
        ({"family": "binomial"}, "y must hold 0, 1"),
        ({"family": "gamma"}, "family must be one of"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SamplingWeightedGEE(TERMS, **options).fit(*make_sampled_visits(100, random_state=0))
