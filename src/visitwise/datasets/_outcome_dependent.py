"""Simulated studies in which the outcome decides who is seen, or when."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.utils import check_random_state, check_scalar

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.families import get_family
from visitwise._tables.messages import check_option

_FAMILIES = ("gaussian", "binomial", "poisson")
# For each family: the coefficients, and the chance of a visit. The paper has no Poisson setting.
_VISIT_SETTINGS = {
    "gaussian": ((-0.5, 1.0, 1.0, -0.1), (-1.0, 0.48, -0.08)),
    "binomial": ((0.1, 0.5, -0.3, 0.02), (0.8, -1.6, 0.0)),
    "poisson": ((0.1, 0.5, -0.3, 0.02), (-1.5, 0.6, 0.0)),
}


def make_outcome_dependent_visits(
    n_subjects: int = 200,
    *,
    family: str = "gaussian",
    coef: Sequence[float] | None = None,
    visit_coef: Sequence[float] | None = None,
    n_times: int = 10,
    correlation: float = 0.5,
    random_state: Any = None,
) -> tuple[pd.DataFrame, FloatArray]:
    """Simulate visits whose chance depends on the outcome at that time, after Chen, Ning and Cai.

    The linear predictor is ``coef · (x1, x2, time, time²)`` with no intercept, under the identity, logit
    or log link. `x1` is uniform on (0, 10), `x2` is 1 for 60%, and a Gaussian outcome has variance 1.

    Parameters
    ----------
    n_subjects : int, default=200
        The subjects followed. Those who never visit have no row.
    family : {"gaussian", "binomial", "poisson"}, default="gaussian"
        The outcome's distribution.
    coef : sequence of 4 floats, optional
        By default (−0.5, 1, 1, −0.1) for a Gaussian outcome, else (0.1, 0.5, −0.3, 0.02).
    visit_coef : sequence of 3 floats, optional
        The log odds of a visit are ``visit_coef · (1, y, y²)``. The defaults are the paper's strong
        dependence, (−1, 0.48, −0.08) if Gaussian and (0.8, −1.6, 0) if binary; for counts, (−1.5, 0.6, 0).
    n_times : int, default=10
        The chances to visit, evenly spread over the times up to 10.
    correlation : float, default=0.5
        The correlation between the normal scores of a subject's outcomes.
    random_state : int, RandomState or None, default=None
        Seeds the draws.

    Returns
    -------
    X : DataFrame
        One row per visit: ``id, time, x1, x2``.
    y : ndarray of shape (n_rows,)
        The outcome.

    Examples
    --------
    >>> from visitwise.datasets import make_outcome_dependent_visits
    >>> X, y = make_outcome_dependent_visits(random_state=0)
    >>> list(X.columns)
    ['id', 'time', 'x1', 'x2']
    """
    check_option("family", family, _FAMILIES)
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    check_scalar(n_times, "n_times", Integral, min_val=1)
    rng = check_random_state(random_state)
    beta = _read_coef(_VISIT_SETTINGS[family][0] if coef is None else coef, "coef", 4)
    gamma = _read_coef(_VISIT_SETTINGS[family][1] if visit_coef is None else visit_coef, "visit_coef", 3)
    x1, x2 = rng.uniform(0, 10, n_subjects), rng.binomial(1, 0.6, n_subjects)
    time = np.arange(1, n_times + 1) * 10 / n_times
    linear = (beta[0] * x1 + beta[1] * x2)[:, None] + beta[2] * time + beta[3] * time**2
    y = _quantile(family, linear, _exchangeable(rng, n_subjects, n_times, correlation))
    subject, visit = np.nonzero(
        rng.random(y.shape) < special.expit(gamma[0] + gamma[1] * y + gamma[2] * y**2)
    )
    X = pd.DataFrame({"id": subject, "time": time[visit], "x1": x1[subject], "x2": x2[subject]})
    return X, y[subject, visit]


def make_sampled_subjects(
    n_subjects: int = 500,
    *,
    family: str = "poisson",
    coef: Sequence[float] = (-1.4, 0.4, -0.1, 0.1),
    exposure_share: float = 0.5,
    strata: Sequence[str] = ("z",),
    random_state: Any = None,
) -> tuple[pd.DataFrame, FloatArray]:
    """Simulate subjects sampled on a referral that follows their first outcome, after McDaniel et al.

    Subjects have 3 to 8 visits, at times 0, 1, ... The linear predictor is
    ``coef · (1, x, time, x·time)``, and a subject's outcomes have a correlation of about 0.5. The referral
    z has the log odds 3.15 if the first outcome is at least 1, and −3.15 if not. The sample is drawn from a
    population of 100,000, or of 20 times `n_subjects` if that is more.

    Parameters
    ----------
    n_subjects : int, default=500
        The expected size of the sample. It is less if a stratum of the population is too small.
    family : {"poisson", "binomial", "gaussian"}, default="poisson"
        The outcome's distribution, with the log, logit or identity link. A Gaussian one has variance 1.
    coef : sequence of 4 floats, default=(-1.4, 0.4, -0.1, 0.1)
        The population's coefficients.
    exposure_share : float, default=0.5
        The population's share with x = 1.
    strata : sequence of {"z", "x"}, default=("z",)
        The strata, from each of which equally many are expected; ``()`` is a simple random sample.
    random_state : int, RandomState or None, default=None
        Seeds the draws.

    Returns
    -------
    X : DataFrame
        One row per visit: ``id, time, x, z``, and the sampling ``ratio`` and ``probability``.
    y : ndarray of shape (n_rows,)
        The outcome.

    Examples
    --------
    >>> from visitwise.datasets import make_sampled_subjects
    >>> X, y = make_sampled_subjects(strata=["z", "x"], random_state=0)
    >>> X["ratio"].nunique(), X["probability"].nunique()
    (2, 4)
    """
    check_option("family", family, _FAMILIES)
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    _check_share(exposure_share, "exposure_share")
    for name in strata:
        check_option("Each of strata", name, ("z", "x"))
    rng = check_random_state(random_state)
    beta = _read_coef(coef, "coef", 4)
    time = np.arange(8)
    linear = beta[0] + beta[2] * time + np.outer([0, 1], beta[1] + beta[3] * time)
    correlation = _score_correlation(family, float(linear.mean()))

    # Only the first outcome bears on the sampling, so the later ones are drawn for the sample alone.
    n_population = max(100_000, 20 * n_subjects)
    x = (rng.random(n_population) < exposure_share).astype(int)
    first_score = rng.standard_normal(n_population)
    mean = get_family(family).link.mean(linear[:, 0])
    below_one = {"gaussian": special.ndtr(1 - mean), "binomial": 1 - mean, "poisson": np.exp(-mean)}[family]
    referral = np.where(first_score > special.ndtri(below_one)[x], special.expit(3.15), special.expit(-3.15))
    z = (rng.random(n_population) < referral).astype(int)
    sizes = np.bincount(2 * z + x, minlength=4).reshape(2, 2)
    pooled = sizes.sum(
        axis=tuple(axis for axis, name in enumerate("zx") if name not in strata), keepdims=True
    )
    chance = np.broadcast_to(np.minimum(n_subjects / pooled.size / np.maximum(pooled, 1), 1), (2, 2))
    sampled = rng.random(n_population) < chance[z, x]
    x = x[sampled]
    z = z[sampled]
    first_score = first_score[sampled, None]

    later = _exchangeable(rng, len(x), len(time) - 1, correlation / (1 + correlation))
    scores = np.hstack([first_score, correlation * first_score + np.sqrt(1 - correlation**2) * later])
    y = _quantile(family, linear[x], scores)
    subject, visit = np.nonzero(time < rng.randint(3, 9, len(x))[:, None])
    x, z = x[subject], z[subject]
    columns = {"x": x, "z": z, "ratio": (chance[1] / chance[0])[x], "probability": chance[z, x]}
    return pd.DataFrame({"id": subject, "time": visit, **columns}), y[subject, visit]


def make_sampled_visits(
    n_subjects: int = 5000,
    *,
    coef: Sequence[float] = (0.0, 0.5, 0.0, 0.0),
    exposure_share: float = 0.05,
    probabilities: Sequence[float] = (0.11, 1.0),
    random_state: Any = None,
) -> tuple[pd.DataFrame, FloatArray]:
    """Simulate visits sampled when a cheap surrogate of the outcome is extreme, after McDaniel et al.

    Each subject has Gaussian outcomes at the times 0 to 9, with mean ``coef · (1, x, time, x·time)``,
    variance 1 and correlation 0.3. The surrogate is the outcome plus noise, which is a fifth of its
    variance. z is 1 at the tenth of visits where the surrogate is furthest from the population's mean.

    Parameters
    ----------
    n_subjects : int, default=5000
        The subjects followed. Those with no sampled visit have no row.
    coef : sequence of 4 floats, default=(0, 0.5, 0, 0)
        The population's coefficients.
    exposure_share : float, default=0.05
        The population's share with x = 1.
    probabilities : sequence of 2 floats, default=(0.11, 1)
        The chance that a visit is sampled when z is 0, and when it is 1.
    random_state : int, RandomState or None, default=None
        Seeds the draws.

    Returns
    -------
    X : DataFrame
        One row per sampled visit: ``id, time, x, z``, and the sampling ``ratio`` and ``probability``.
    y : ndarray of shape (n_rows,)
        The outcome.

    Examples
    --------
    >>> from visitwise.datasets import make_sampled_visits
    >>> X, y = make_sampled_visits(random_state=0)
    >>> round(float(X["z"].mean()), 1)
    0.5
    """
    check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
    _check_share(exposure_share, "exposure_share")
    rng = check_random_state(random_state)
    beta = _read_coef(coef, "coef", 4)
    chance = _read_coef(probabilities, "probabilities", 2)
    if not ((chance > 0) & (chance <= 1)).all():
        raise ValueError(f"probabilities must be above 0 and at most 1; got {probabilities!r}.")
    time = np.arange(10)
    means = beta[0] + beta[2] * time + np.outer([0, 1], beta[1] + beta[3] * time)
    shares = np.array([[1 - exposure_share], [exposure_share]]) / len(time)
    shifts = means - (shares * means).sum()
    noise = np.sqrt((1 + (shares * shifts**2).sum()) / 4)
    deviation = np.hypot(1, noise)

    def excess(limit: float) -> float:
        return (shares * special.ndtr((np.array([shifts, -shifts]) - limit) / deviation)).sum() - 0.1

    limit = optimize.brentq(excess, 0, np.abs(shifts).max() + 10 * deviation)
    x = rng.binomial(1, exposure_share, n_subjects)
    errors = _exchangeable(rng, n_subjects, len(time), 0.3)
    z = (np.abs(shifts[x] + errors + noise * rng.standard_normal(errors.shape)) > limit).astype(int)
    subject, visit = np.nonzero(rng.random(z.shape) < chance[z])
    z = z[subject, visit]
    columns = {"x": x[subject], "z": z, "ratio": chance[1] / chance[0], "probability": chance[z]}
    return pd.DataFrame({"id": subject, "time": visit, **columns}), (means[x] + errors)[subject, visit]


def _read_coef(values: Sequence[float], argument: str, length: int) -> FloatArray:
    numbers = np.asarray(values, dtype=float)
    if numbers.shape != (length,) or not np.isfinite(numbers).all():
        raise ValueError(f"{argument} must hold {length} finite numbers; got {values!r}.")
    return numbers


def _check_share(value: float, argument: str) -> None:
    if not 0 <= value < 1:
        raise ValueError(f"{argument} must be at least 0 and below 1; got {value!r}.")


def _exchangeable(rng: Any, n_subjects: int, n_times: int, correlation: float) -> FloatArray:
    """Draw standard normal scores that share a random effect within each subject."""
    _check_share(correlation, "correlation")
    shared, own = rng.standard_normal((n_subjects, 1)), rng.standard_normal((n_subjects, n_times))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def _quantile(family: str, linear: FloatArray, scores: FloatArray) -> FloatArray:
    """Turn normal scores into outcomes with exactly the family's margins: a Gaussian copula."""
    mean = get_family(family).link.mean(linear)
    if family == "gaussian":
        return mean + scores
    share = special.ndtr(scores)
    if family == "binomial":
        return (share > 1 - mean).astype(float)
    # Count up from just below the Cornish-Fisher guess.
    counts = np.maximum(np.floor(mean + np.sqrt(mean) * scores) - 2, 0)
    while (short := special.pdtr(counts, mean) < share).any():
        counts += short
    return counts


@cache
def _score_correlation(family: str, linear: float) -> float:
    """Find the correlation of normal scores that gives outcomes a correlation of 0.5."""
    if family == "gaussian":
        return 0.5
    mean = float(get_family(family).link.mean(np.array(linear)))
    below = (
        special.pdtr(np.arange(int(mean + 10 * np.sqrt(mean) + 10)), mean)
        if family == "poisson"
        else [1 - mean]
    )
    variance = mean if family == "poisson" else mean * (1 - mean)
    effect, weights = np.polynomial.hermite_e.hermegauss(60)

    def excess(correlation: float) -> float:
        # Two outcomes' covariance is the variance of their mean given the shared effect.
        steps = (np.sqrt(correlation) * effect[:, None] - special.ndtri(below)) / np.sqrt(1 - correlation)
        return np.average((special.ndtr(steps).sum(axis=1) - mean) ** 2, weights=weights) / variance - 0.5

    return optimize.brentq(excess, 0.4, 0.99)
