import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jackknife import jackknife_se
from numpy.testing import assert_allclose
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from visitwise import PairwiseLikelihoodRegressor, SamplingWeightedGEE
from visitwise._numerics.pairs import likelihood as pairwise
from visitwise._numerics.pairs.weighted_chi2 import weighted_chi2_tail
from visitwise.datasets import make_outcome_dependent_visits
from visitwise.regression.sampling import _pairwise

TERMS = ["x1", "x2", "time"]
COEF = (-0.2, 0.5, 0.15, 0.0)


def simulate(n_subjects, family="gaussian", seed=0, **options):
    return make_outcome_dependent_visits(n_subjects, family=family, coef=COEF, random_state=seed, **options)


def explicit_pairs(X, y):
    """Each pair's (y − y′)(x − x′), and its two subjects."""
    ids, x = X["id"].to_numpy(), X[TERMS].to_numpy()
    j, k = np.nonzero(ids[:, None] < ids)
    return (y[j] - y[k])[:, None] * (x[j] - x[k]), ids[j], ids[k]


def logistic(pairs, offset=None):
    return sm.GLM(np.ones(len(pairs)), pairs, sm.families.Binomial(), offset=offset).fit(tol=1e-13)


@pytest.mark.parametrize("family", ["density-ratio", "gaussian", "binomial", "poisson"])
def test_the_fit_is_a_logistic_regression_on_explicit_pairs_with_a_u_statistic_sandwich(family):
    X, y = simulate(40, family.replace("density-ratio", "gaussian"))
    model = PairwiseLikelihoodRegressor(TERMS, family=family).fit(X, y)
    pairs, first, second = explicit_pairs(X, y)
    reference = logistic(pairs)
    assert_allclose(model.coef_, reference.params, rtol=1e-7)

    scores = pairs * special.expit(-pairs @ reference.params)[:, None]
    by_subject = np.array([scores[(first == i) | (second == i)].sum(axis=0) for i in X["id"].unique()])
    bread = reference.normalized_cov_params
    assert_allclose(model.covariance_, bread @ by_subject.T @ by_subject @ bread, rtol=1e-5)

    X_new, y_new = simulate(15, family.replace("density-ratio", "gaussian"), seed=1)
    held_out = special.log_expit(explicit_pairs(X_new, y_new)[0] @ model.coef_).mean()
    assert_allclose(model.score(X_new.assign(id=X_new["id"] + 100), y_new), held_out)


@pytest.mark.parametrize("tested", [[1], [0, 2], [0, 1, 2]])
def test_the_ratio_test_follows_the_explicit_pairs(tested):
    X, y = simulate(60)
    model, value = PairwiseLikelihoodRegressor(TERMS).fit(X, y), np.array(COEF)[tested]
    result = model.likelihood_ratio_test(X, y, [TERMS[j] for j in tested], value=value)

    pairs, first, second = explicit_pairs(X, y)
    full, offset, rest = logistic(pairs), pairs[:, tested] @ value, np.delete(pairs, tested, axis=1)
    null = logistic(rest, offset).llf if rest.size else special.log_expit(offset).sum()
    statistic, scale = 2 * (full.llf - null), 2 / (X["id"].nunique() - 1)
    assert_allclose(result[["statistic", "df"]], [scale * statistic, len(tested)], rtol=1e-6)

    # The weights, with each subject's own information in place of the approximation to it.
    miss, bread, values = special.expit(-pairs @ full.params), full.normalized_cov_params, []
    for mine in ((first == i) | (second == i) for i in X["id"].unique()):
        plain = bread @ (miss[mine] @ pairs[mine])
        values.append(plain + bread @ (pairs[mine].T * (miss * (1 - miss))[mine]) @ pairs[mine] @ plain)
    block = np.ix_(tested, tested)
    weights = np.linalg.eigvals(np.linalg.solve(bread[block], (np.transpose(values) @ values)[block])).real
    assert_allclose(result["mean_weight"], scale * weights.mean(), rtol=0.03)
    assert_allclose(result["p_value"], weighted_chi2_tail(statistic, weights), atol=0.01)


@pytest.mark.parametrize("case", ["gaussian", "binomial", "poisson", "strong", "skewed", "crowded"])
def test_the_interpolated_fit_is_within_a_hundredth_of_an_error_of_the_exact_one(case):
    X, y = simulate(700, case if case in ("binomial", "poisson") else "gaussian")
    y = {"strong": y + 1.5 * X["x1"], "skewed": np.exp(1.5 * y)}.get(case, y)
    if case == "crowded":
        X = X.assign(id=np.maximum(X["id"], 450), time=X["time"] + X["id"] / 1000)
    exact, quick = (PairwiseLikelihoodRegressor(TERMS, sweep=s).fit(X, y) for s in ("exact", "interpolated"))
    assert (exact.sweep_, quick.sweep_) == ("exact", "interpolated")
    se = exact.summary()["se"]
    assert (np.abs(quick.coef_ - exact.coef_) < 0.01 * se).all()
    assert_allclose(quick.summary()["se"], se, rtol=0.01)
    assert_allclose(quick.score(X, y), exact.score(X, y), atol=1e-6)
    value = exact.coef_[1] + 2 * se.iloc[1]
    tests = [model.likelihood_ratio_test(X, y, "x2", value=value) for model in (exact, quick)]
    assert_allclose(tests[1], tests[0], rtol=0.01)


def test_grids_that_disagree_give_way_to_the_exact_sweep(monkeypatch):
    X, y = simulate(150)
    y = X["x1"] + y / 50
    monkeypatch.setattr(pairwise, "_GRIDS", (32, 64))
    monkeypatch.setattr(_pairwise, "_SLOW_ROWS", 100)
    with pytest.warns(UserWarning, match="No grid was accurate enough"):
        model = PairwiseLikelihoodRegressor(TERMS, sweep="interpolated").fit(X, y)
    assert model.sweep_ == "exact"
    assert_allclose(model.coef_, PairwiseLikelihoodRegressor(TERMS).fit(X, y).coef_, rtol=1e-6)


def test_errors_agree_with_the_jackknife():
    X, y = simulate(300)
    model = PairwiseLikelihoodRegressor(TERMS).fit(X, y)
    assert_allclose(model.summary()["se"], jackknife_se(model, X, y), rtol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_recovers_the_truth_where_the_gee_does_not(family):
    X, y = simulate(15_000, family)
    model = PairwiseLikelihoodRegressor(TERMS, family=family).fit(X, y)
    assert model.sweep_ == "interpolated"
    assert model.wald_test(TERMS, value=COEF[:3])["p_value"] > 0.01
    assert model.likelihood_ratio_test(X, y, TERMS, value=COEF[:3])["p_value"] > 0.01
    naive = SamplingWeightedGEE(TERMS, family=family).fit(X, y)
    assert naive.wald_test(TERMS, value=COEF[:3])["p_value"] < 1e-3


def test_a_gaussian_outcome_gives_slopes_over_the_variance_unless_that_is_known():
    X, y = simulate(100)
    unit, scaled = (PairwiseLikelihoodRegressor(TERMS, family="gaussian").fit(X, k * y) for k in (1, 3))
    known = PairwiseLikelihoodRegressor(TERMS, family="gaussian", dispersion=9).fit(X, 3 * y)
    assert_allclose(scaled.coef_, unit.coef_ / 3)
    assert_allclose(known.summary()[["coef", "se"]], 3 * unit.summary()[["coef", "se"]])
    assert_allclose(known.predict_linear(X), X[TERMS] @ known.coef_)
    assert_allclose(known.predict(X), scaled.predict(X))
    assert_allclose(known.score(X, 3 * y), unit.score(X, y))
    tests = [m.likelihood_ratio_test(X, k * y, "x2", value=k * 0.5) for m, k in ((unit, 1), (known, 3))]
    assert_allclose(tests[1]["p_value"], tests[0]["p_value"])


def test_predict_is_the_mean_among_visits_and_not_the_populations():
    X, y = simulate(15_000)
    model, linear = PairwiseLikelihoodRegressor(TERMS).fit(X, y), X[TERMS].to_numpy()[:500] @ COEF[:3]
    grid = np.linspace(-10, 10, 401)
    law = np.exp(-((grid - linear[:, None]) ** 2) / 2) * special.expit(-1 + 0.48 * grid - 0.08 * grid**2)
    predicted = model.predict(X[:500])
    assert_allclose(predicted, law @ grid / law.sum(axis=1), atol=0.06)
    assert np.mean(predicted - linear) > 0.2


def test_a_binary_baseline_is_the_intercept_of_an_offset_logistic_regression():
    X, y = simulate(200, "binomial")
    model = PairwiseLikelihoodRegressor(TERMS, family="binomial").fit(X, y)
    reference = sm.GLM(y, np.ones(len(y)), sm.families.Binomial(), offset=model.predict_linear(X)).fit()
    assert_allclose(model.predict(X), reference.fittedvalues, atol=1e-4)


@given(st.integers(0, 1000), st.sampled_from([1e-8, 1.0, 1e9]), st.sampled_from([0.0, 2020.0]))
def test_units_and_origins_change_no_prediction(seed, unit, origin):
    X, y = simulate(50, seed=seed)
    moved = X.assign(x1=unit * X["x1"], time=origin + 365 * X["time"])
    plain = PairwiseLikelihoodRegressor(TERMS).fit(X, y)
    other = PairwiseLikelihoodRegressor(TERMS).fit(moved, unit * (y + origin))
    assert_allclose(other.summary()["z"], plain.summary()["z"], rtol=1e-6)
    assert_allclose(other.predict(moved) / unit - origin, plain.predict(X), atol=1e-4)


@pytest.mark.parametrize("n_subjects", [60, 1200])
def test_separation_names_the_term(n_subjects):
    X, y = simulate(n_subjects, "binomial")
    with pytest.warns(ConvergenceWarning, match="did not settle: 'x2'"):
        model = PairwiseLikelihoodRegressor(TERMS).fit(X, y * X["x2"])
    assert np.isfinite(model.predict(X)).all()
    with pytest.raises(ValueError, match="needs a maximum.*'x2'"):
        model.likelihood_ratio_test(X, y * X["x2"], "x2")


def test_a_reference_level_without_events_is_named_without_the_quadratic_sweep():
    X, y = simulate(1500, "binomial")
    X["site"] = np.array(list("abc"))[X["id"] % 3]
    model = PairwiseLikelihoodRegressor("x2 + site + x1")
    with pytest.warns(ConvergenceWarning, match=r"did not settle: 'site.T.b.', 'site.T.c.'\."):
        model.fit(X, y * (X["site"] != "a"))
    assert model.sweep_ == "interpolated"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma"}, "family must be one of"),
        ({"sweep": "fast"}, "sweep must be one of"),
        ({"dispersion": 2}, "for family='gaussian' only"),
        ({"family": "gaussian", "dispersion": 0}, "must be a positive number"),
        ({"family": "binomial"}, r"must hold 0 or 1.* rows of .* subjects"),
        ({"family": "poisson"}, "must hold counts"),
        ({"formula": "1"}, "has no terms"),
        ({"formula": "x1 + I(0 * x2 + 3)"}, "constant or collinear.*x2"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        PairwiseLikelihoodRegressor(**options).fit(*simulate(30))


def test_data_that_cannot_give_an_answer_are_refused():
    X, y = simulate(30)
    with pytest.raises(ValueError, match="y is 2 at every visit"):
        PairwiseLikelihoodRegressor().fit(X, pd.Series(2, index=X.index))
    with pytest.raises(ValueError, match="at least 3 subjects"):
        PairwiseLikelihoodRegressor().fit(X.assign(id=X["id"] % 2, time=np.arange(len(X))), y)
    model = PairwiseLikelihoodRegressor().fit(X, y)
    with pytest.raises(ValueError, match="Pass the data that it was fitted on"):
        model.likelihood_ratio_test(*simulate(30, seed=1), "x1")
    twice = pd.concat([X, X.assign(id=X["id"] + 30)]), np.tile(y, 2)
    for other in (twice, (X, 0 * y), (X[:1], y[:1])):
        with pytest.raises(ValueError, match="Pass the data that it was fitted on"):
            model.likelihood_ratio_test(*other, "x1")
    with pytest.raises(ValueError, match="one for each of the 1 tested"):
        model.likelihood_ratio_test(X, y, "x1", value=[0, 1])
