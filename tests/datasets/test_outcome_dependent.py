import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from visitwise import SamplingWeightedGEE
from visitwise.datasets import make_outcome_dependent_visits, make_sampled_subjects, make_sampled_visits
from visitwise.datasets._outcome_dependent import _quantile

FAMILIES = ["gaussian", "binomial", "poisson"]


@pytest.mark.parametrize("make", [make_outcome_dependent_visits, make_sampled_subjects, make_sampled_visits])
def test_the_seed_decides_the_sample(make):
    (X, y), (same_X, same_y), (_, other_y) = (make(100, random_state=seed) for seed in (0, 0, 1))
    assert X.equals(same_X) and np.array_equal(y, same_y) and not np.array_equal(y, other_y)
    with pytest.raises(ValueError, match="coef must hold 4"):
        make(coef=[1, 2])


def test_counts_are_the_poisson_quantiles_of_their_scores():
    mean, scores = np.geomspace(1e-3, 1e4, 40)[:, None], np.linspace(-5.5, 5.5, 45)
    expected = stats.poisson.ppf(special.ndtr(scores), mean)
    assert_allclose(_quantile("poisson", np.log(mean), scores), expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_complete_follow_up_shows_the_stated_model(family):
    coef = [0.1, 0.5, -0.3, 0.02]
    X, y = make_outcome_dependent_visits(
        2000, family=family, coef=coef, visit_coef=[40, 0, 0], random_state=0
    )
    model = SamplingWeightedGEE("x1 + x2 + time + I(time**2)", family=family).fit(X, y)
    assert len(y) == 20_000
    assert model.wald_test(model.terms_, value=[0, *coef])["p_value"] > 0.001
    assert_allclose(model.dispersion_, 1, atol=0.05)


def test_the_chance_of_a_visit_follows_the_outcome():
    _, y = make_outcome_dependent_visits(5000, family="binomial", coef=[0] * 4, random_state=0)
    assert_allclose(np.bincount(y.astype(int)) / 25_000, special.expit([0.8, -0.8]), atol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_weighted_subjects_show_the_stated_model_and_correlation(family):
    X, y = make_sampled_subjects(4000, family=family, strata=["z"], random_state=0)
    options = {"sampling_probability": "probability", "family": family, "correlation": "exchangeable"}
    model = SamplingWeightedGEE("x * time", **options).fit(X, y)
    assert model.wald_test(model.terms_, value=[-1.4, 0.4, -0.1, 0.1])["p_value"] > 0.001
    assert_allclose(model.correlation_, 0.5, atol=0.04)


@pytest.mark.parametrize("strata", [["x"], ["z"], ["z", "x"]])
def test_strata_are_equally_large_and_add_up_to_the_sample(strata):
    subjects = (
        make_sampled_subjects(2000, exposure_share=0.15, strata=strata, random_state=0)[0]
        .groupby("id")
        .first()
    )
    assert_allclose(subjects.groupby(strata).size(), 1000 / len(strata), rtol=0.15)
    chance = subjects.groupby(["z", "x"])["probability"].first()
    assert_allclose(subjects.groupby("x")["ratio"].first(), chance[1] / chance[0])


def test_a_tenth_of_all_visits_are_flagged_and_sampled_as_stated():
    X, _ = make_sampled_visits(10_000, coef=[1, 2, 0.1, 0], exposure_share=0.3, random_state=0)
    assert_allclose(X.groupby("z").size() / 100_000, [0.9 * 0.11, 0.1], atol=0.005)
