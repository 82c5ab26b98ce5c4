"""Rerun tables 2.1, 2.2 and D.1 to D.6 of Clement's thesis: gap times with a shrinkage mean."""

import warnings
from contextlib import suppress
from functools import partial
from itertools import product

import pandas as pd
from _study import command_line, performance, print_table, repeat
from sklearn.exceptions import ConvergenceWarning

from visitwise import GapTimeRegressor
from visitwise.datasets import make_gap_times

# Subjects, and the mean and standard deviation of follow-up. The thesis calls the 50 a variance, but only
# a standard deviation of 50 gives its errors.
TABLES = {
    "2.1": (50, 225, 0),
    "2.2": (50, 125, 0),
    "D.1": (50, 225, 50),
    "D.2": (50, 125, 50),
    "D.3": (200, 225, 0),
    "D.4": (200, 225, 50),
    "D.5": (200, 125, 0),
    "D.6": (200, 125, 50),
}
SIGMA2 = {"shrinkage": 11.0, "proportional": 1 / 72.2}
SHAPES = ["normal", "exponential"]


def one_sample(seed, table, variance, noise):
    n_subjects, followup, followup_sd = TABLES[table]
    X, y = make_gap_times(
        n_subjects,
        followup=followup,
        followup_sd=followup_sd,
        variance=variance,
        distribution=noise,
        random_state=[seed, list(TABLES).index(table), list(SIGMA2).index(variance), SHAPES.index(noise)],
    )
    model = GapTimeRegressor("bmi", time_scale="identity", mean="shrinkage", variance=variance)
    summaries = {}
    for shape in SHAPES:
        with (
            warnings.catch_warnings(action="error", category=ConvergenceWarning),
            suppress(ConvergenceWarning),
        ):
            summaries[shape] = model.set_params(censored_distribution=shape).fit(X, y).summary()
    return summaries


def run_table(table, samples):
    cells = {}
    for variance, noise in product(SIGMA2, SHAPES):
        fits = repeat(partial(one_sample, table=table, variance=variance, noise=noise), samples)
        truth = {"Intercept": 28.6, "bmi": -0.4, "rho": 0.03, "sigma2": SIGMA2[variance]}
        for imputed in SHAPES:
            solved = [fit[imputed] for fit in fits if imputed in fit]
            result = performance(solved, truth).assign(unsolved=samples - len(solved))
            # The thesis's intercept is the excess over 28 days.
            result.insert(0, "rBias", (result["bias"] / (result["truth"] - [28, 0, 0, 0])).abs())
            result = result.rename(columns={"empirical SD": "ESE", "standard error": "ASE"})
            cells[variance, noise, imputed] = result.drop(columns=["truth", "bias"])
    return pd.concat(cells, names=["variance", "true", "imputed", "term"])


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for table, (n_subjects, followup, followup_sd) in TABLES.items():
            title = f"Table {table}: {n_subjects} subjects, follow-up {followup} ± {followup_sd} days"
            print_table(title, run_table(table, samples), digits=4)
