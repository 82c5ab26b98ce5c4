"""What the presets do differently, against literal formulas, and the sampling of large stacks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from visitwise import AutoLandmarkPredictor
from visitwise._numerics.hazards.empirical_bayes import pooled_cox
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise.datasets import load_pbc


@pytest.fixture
def small_samples(monkeypatch):
    for module in ("_stack", "_ensemble"):
        monkeypatch.setattr(f"visitwise.survival.auto.{module}.MOST_ROWS", 1000)


def test_an_unknown_preset_names_the_two():
    with pytest.raises(ValueError, match="preset.*'standard', 'fast'"):
        AutoLandmarkPredictor(horizon=2, preset="quick").fit(*load_pbc(return_X_y=True))


def test_the_pooled_prior_and_the_late_weight_follow_their_formulas():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(150, 5))
    stop, event = rng.exponential(np.exp(-z[:, 0])), rng.random(150) < 0.7
    group, size = np.array([3, 3, 7, 7, -1]), np.array([1, 0.3, 1, 0.3, 2])
    counts = event * np.where(stop > 0.5, 0.5, 1.0)
    at_risk = stop >= stop[:, None]

    def fit(variance):
        ridge = 2 / (np.array([variance[j] for j in group]) * size**2)

        def loss(coef):
            return ridge @ coef**2 / 2 - counts @ (z @ coef - np.log(at_risk @ np.exp(z @ coef)))

        coef = optimize.minimize(loss, np.zeros(5), tol=1e-10).x
        covariances = [np.cov(z.T, aweights=own * np.exp(z @ coef), ddof=0) for own in at_risk]
        information = np.tensordot(counts, covariances, 1)
        return coef, np.diag(np.linalg.solve(information + np.diag(ridge), information))

    variance = dict.fromkeys(group, 0.15**2)
    for _ in range(4):
        coef, effective = fit(variance)
        common = 1 / np.mean(1 / np.array([*variance.values(), 0.15**2, 0.15**2]))
        variance = {
            j: (np.sum((coef / size)[group == j] ** 2) + 2 * common) / (effective[group == j].sum() + 2)
            for j in variance
        }
    sample = replace(Subdistribution.of(stop, event, np.ones(150)), late=0.5, late_weight=0.5)
    # The rounds stop within 0.001 of their maxima.
    assert_allclose(pooled_cox(sample.likelihood(z), 2, group, size)[0], fit(variance)[0], atol=1e-3)


def steady_cohort(n_subjects):
    """Nearly all are followed past ten landmarks, so every tenth row of the stack has the same one."""
    rng = np.random.default_rng(0)
    marker = rng.normal(size=n_subjects)
    time, censored = rng.exponential(100, n_subjects), rng.uniform(11, 13, n_subjects)
    X = pd.DataFrame({"id": range(n_subjects), "time": 0.0, "m": marker})
    return X, pd.DataFrame({"event": time < censored, "time": np.minimum(time, censored)})


@pytest.mark.parametrize("preset", ["standard", "fast"])
def test_a_sample_of_the_stack_misses_no_landmark(small_samples, preset):
    X, y = steady_cohort(1100)
    model = AutoLandmarkPredictor(horizon=1, landmarks=range(10), preset=preset).fit(X, y)
    assert_allclose([model.predict_risk(X, landmark=at).mean() for at in range(10)], 0.01, atol=0.005)


def test_the_sample_does_not_depend_on_ids_where_follow_up_is_tied(small_samples):
    X, y = steady_cohort(600)
    y["time"] = np.ceil(y["time"])
    model = AutoLandmarkPredictor(horizon=1, landmarks=range(10), preset="fast")
    renamed = X.assign(id=np.random.default_rng(1).permutation(600))
    assert_allclose(model.fit(renamed, y).predict(X), model.fit(X, y).predict(X), rtol=1e-6)


def test_a_wide_table_keeps_the_marker_that_matters():
    rng = np.random.default_rng(0)
    level = rng.normal(size=(300, 10))
    X = pd.DataFrame(level.repeat(2, axis=0) + 0.3 * rng.normal(size=(600, 10))).add_prefix("m")
    X = X.assign(id=np.arange(600) // 2, time=np.arange(600) % 2)
    y = pd.DataFrame({"event": True, "time": 1 + rng.exponential(np.exp(-level[:, 4])).repeat(2)})
    shares = AutoLandmarkPredictor(horizon=1, landmarks=[1], preset="fast").fit(X, y).explain(X, landmark=1)
    sizes = shares.drop(columns="base risk").abs().mean()
    assert sizes["m4"] > 5 * sizes.drop("m4").max()
