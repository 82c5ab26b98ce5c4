import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from visitwise._numerics.families import FAMILIES, get_family
from visitwise._numerics.glm import fit_glm
from visitwise._numerics.hazards.cox import TIES, CoxFit, PartialLikelihood
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.scaling import Scaling


@pytest.mark.parametrize(
    ("name", "link"), [(name, link) for name, kind in FAMILIES.items() for link in kind.links]
)
def test_the_score_and_the_observed_information_are_the_deviances_derivatives(name, link):
    family, y = get_family(name, link), np.array([0.1, 0.5, 1.0])
    linear = family.link.linear(np.array([0.3, 0.8, 0.6]))
    below, rows, above = (family.terms(y, linear + step) for step in (-1e-6, 0, 1e-6))
    assert_allclose(rows.score, (below.deviance - above.deviance) / 4e-6, rtol=1e-6)
    assert_allclose(rows.observed, (below.score - above.score) / 2e-6, rtol=1e-6, atol=1e-8)
    assert_allclose(rows.expected, family.terms(rows.mean, linear).observed)


@pytest.mark.parametrize(
    ("name", "link"), [("gaussian", "log"), ("poisson", "identity"), ("gamma", "identity")]
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_fitted_means_follow_the_unit_of_the_outcome(name, link, unit):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(50), rng.uniform(size=50)]
    y, family = rng.gamma(3, 1 + design[:, 1]), get_family(name, link)
    fit = fit_glm(design, unit * y, family)
    assert fit.solution.converged
    assert_allclose(fit.mean, unit * fit_glm(design, y, family).mean, rtol=1e-7)


@pytest.mark.parametrize("ties", TIES)
def test_cox_with_late_entry_and_ties_matches_statsmodels(ties):
    rng = np.random.default_rng(0)
    covariates, start = rng.normal(size=(80, 2)), rng.integers(3, size=80) + 0.5
    stop, event = start + rng.integers(5, size=80) + 0.5, rng.random(80) < 0.7
    scaling = Scaling.of(covariates, baseline=True)
    standard, (times, time) = scaling.apply(covariates), np.unique(stop[event], return_inverse=True)
    exposure = Exposure.of(standard, RiskSets.of(start, stop, times))
    fit = CoxFit.of(
        PartialLikelihood(exposure, np.flatnonzero(event), time, standard[event], ties), times, scaling
    )
    expected = sm.PHReg(stop, covariates, event, entry=start, ties=ties).fit()
    assert_allclose(fit.coef, expected.params, rtol=1e-7)
    assert_allclose(fit.log_likelihood, expected.llf)
    scale = np.outer(fit.scaling.scale, fit.scaling.scale)
    assert_allclose(np.linalg.inv(fit.information * scale), expected.cov_params(), rtol=1e-7)
