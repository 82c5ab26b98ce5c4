"""The pairwise likelihood, sequential offsetted regressions and the sampling-weighted GEE."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _case import Case, RCall

from visitwise import PairwiseLikelihoodRegressor, SamplingWeightedGEE, SequentialOffsetRegressor
from visitwise.datasets import make_outcome_dependent_visits, make_sampled_subjects, make_sampled_visits

DESIGN = {"auxiliary_col": "z", "sampling_ratio": "ratio", "auxiliary_formula": "x + time"}


def reports(n_subjects):
    """Six terms, and the visits per subject of the paper's weight-loss data: 26,937 of 2,153."""
    X, y = make_outcome_dependent_visits(n_subjects, n_times=30, visit_coef=(0, 0.15, -0.02), random_state=0)
    rng = np.random.default_rng(0)
    rank = rng.random(len(y)) - ~X["id"].duplicated()  # everyone keeps a visit
    keep = np.sort(np.argsort(rank.to_numpy())[: round(n_subjects * 26_937 / 2_153)])
    X = X.iloc[keep].assign(
        age=lambda X: rng.normal(35, 11, n_subjects)[X["id"]], time2=lambda X: X["time"] ** 2
    )
    return X.assign(logins=rng.poisson(5 * X["time"])), y[keep]


def pairwise(sweep, X, y):
    model = PairwiseLikelihoodRegressor(["x1", "x2", "age", "logins", "time", "time2"], sweep=sweep).fit(X, y)
    assert model.sweep_ == sweep
    return model.summary()


def stored(family, n_subjects):
    X = pd.read_csv(Path(__file__).parents[2] / "tests" / "data" / f"sampled_{family}.csv")
    return X, X.pop("y")


def simulated(make, n_subjects):
    """Add a continuous covariate, so that no two subjects share their integrals."""
    X, y = make(n_subjects, random_state=0)
    return X.assign(age=np.random.default_rng(0).normal(size=X["id"].max() + 1)[X["id"]]), y


def offset_counts(formula, X, y):
    model = SequentialOffsetRegressor(formula, family="poisson", correlation="exchangeable", **DESIGN)
    return model.fit(X, y).summary()


def offset_gaussian(formula, X, y):
    return SequentialOffsetRegressor(formula, outcome_transform=np.abs, **DESIGN).fit(X, y).summary()


def weighted(X, y):
    options = {"sampling_probability": "probability", "family": "poisson", "correlation": "exchangeable"}
    return SamplingWeightedGEE("x * time + age", **options).fit(X, y).summary()


GEEPACK = RCall(
    "geepack",
    'summary(geeglm(y ~ x * time + age, poisson, d, weights = 1 / probability, id = id, corstr = "exch"))',
    lambda X, y: X.assign(y=y),
)

CASES = [
    Case(
        "Pairwise likelihood, exact, 26,937 visits",
        reports,
        partial(pairwise, "exact"),
        2_153,
        scales=False,
        max_seconds=5,
        max_megabytes=400,
    ),
    Case("Pairwise likelihood, interpolated", reports, partial(pairwise, "interpolated"), 2_153),
    Case(
        "Pairwise likelihood, interpolated, 1,000,000 visits",
        reports,
        partial(pairwise, "interpolated"),
        79_928,
        scales=False,
        max_seconds=30,
    ),
    Case(
        "Sequential offsets, sampled_poisson.csv",
        partial(stored, "poisson"),
        partial(offset_counts, "x * time"),
        482,
        scales=False,
        max_seconds=0.1,
    ),
    Case(
        "Sequential offsets, sampled_gaussian.csv",
        partial(stored, "gaussian"),
        partial(offset_gaussian, "x * time"),
        882,
        scales=False,
        max_seconds=0.5,
    ),
    Case(
        "Sequential offsets, counts",
        partial(simulated, make_sampled_subjects),
        partial(offset_counts, "x * time + age"),
        10_000,
    ),
    Case(
        "Sequential offsets, Gaussian",
        partial(simulated, make_sampled_visits),
        partial(offset_gaussian, "x * time + age"),
        10_000,
    ),
    Case(
        "Sampling-weighted GEE",
        partial(simulated, make_sampled_subjects),
        weighted,
        10_000,
        peers={"geepack": GEEPACK},
    ),
]
