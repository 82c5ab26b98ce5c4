"""Table 6 of Bůžková and Lumley's paper on generalised linear models with outcome-dependent follow-up."""

from functools import partial

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat
from scipy import optimize, special

from visitwise import IntensityWeightedGLM
from visitwise.datasets import make_informative_visits

# The paper reports on the logit's scale, where the truth is 1.
TO_LOGIT = np.pi / np.sqrt(3)
MEASURES = ["bias", "empirical SD", "standard error", "coverage", "M1", "M2"]
PAPER = {
    (20, 4): (-0.049, 0.388, 0.399, 95, 2.59, 4.97),
    (20, 8): (-0.078, 0.258, 0.289, 96, 4.31, 7.47),
    (50, 4): (-0.041, 0.225, 0.244, 96, 5.43, 10.83),
    (50, 8): (0.039, 0.164, 0.168, 95, 7.69, 14.35),
    (200, 4): (-0.029, 0.106, 0.108, 94, 11.82, 21.31),
    (200, 8): (-0.023, 0.079, 0.081, 94, 14.20, 21.16),
    (500, 4): (0.018, 0.068, 0.071, 94, 16.71, 22.37),
    (500, 8): (-0.009, 0.051, 0.053, 95, 19.11, 22.79),
}
READINGS = {
    "As printed": {},
    "One scale, from x = 0": {"scale": np.sqrt(1.5)},
    "z's 2 is a variance": {"z_sd": np.sqrt(2)},
    "z's two standard deviations swapped": {"z_sd": 1},
    "Subject effect's sd 0.25": {"subject_sd": 0.25},
    "No subject effect": {"subject_sd": 0},
    "Nobody censored before τ": {"earliest_end": 1},
    "Swapped, and no subject effect": {"z_sd": 1, "subject_sd": 0},
}


def one_sample(n_subjects, followup, updates, seed):
    X, y = make_informative_visits(n_subjects, followup=followup, updates_per_unit=updates, random_state=seed)
    X["trend"] = (2 - X["time"]) / TO_LOGIT
    model = IntensityWeightedGLM("1", family="binomial", link="probit", offset="trend")
    treated = ~np.isnan(y) & (X["x"] == 1)  # with the trend known, the GEE learns from these visits alone
    plain = model.fit(X[treated], y[treated]).coef_[0]
    model.set_params(formula="0 + x", visit_formula="x + z", end_of_followup="end").fit(X, y)
    known = model.summary(known_weights=True)["se"].item()
    return TO_LOGIT * np.array([model.coef_[0], np.sqrt(model.covariance_[0, 0]), known, plain])


def study(n_subjects, followup, updates, samples):
    coef, se, known, plain = np.transpose(repeat(partial(one_sample, n_subjects, followup, updates), samples))
    miss, plain_miss = coef - 1, plain - 1
    ours = [miss.mean(), miss.std(ddof=1), se.mean(), 100 * np.mean(np.abs(miss) <= 1.959964 * se)]
    ours += [np.mean(plain_miss**2) / np.mean(miss**2), np.median(plain_miss**2 / miss**2)]
    formats = [".3f", ".3f", ".3f", ".1f", ".1f", ".1f"]
    pairs = zip(MEASURES, ours, PAPER[n_subjects, followup], formats, strict=True)
    row = {name: f"{value:{spec}} ({theirs:g})" for name, value, theirs, spec in pairs}
    return row | {"standard error, weights known": known.mean(), "GEE bias": plain_miss.mean()}


def large_sample(followup, z_sd=2, subject_sd=0.5, earliest_end=0.5, scale=None, n=200_000):
    """Give the logit fits' bias and their empirical SD at 200 subjects, without visitwise and with the true weights.

    Only visits with x = 1 bear on β. Visits favour a high z, which shifts its mean among them.
    """
    rng = np.random.default_rng(0)
    end = rng.uniform(earliest_end * followup, followup, n)
    subject = np.repeat(np.arange(n), rng.poisson(0.8 * np.exp(0.2 + (0.3 * z_sd) ** 2 / 2) * end))
    trend, z = 2 - rng.uniform(0, end[subject]), rng.normal(0.3 * z_sd**2, z_sd, len(subject))
    noise = 0.5 * z + rng.normal(0, subject_sd, n)[subject] + rng.normal(size=len(z))
    y = (scale or np.sqrt(1 + subject_sd**2 + (0.5 * z_sd) ** 2)) * (trend + 1) / TO_LOGIT + noise > 0

    def fit(weights):
        coef = optimize.brentq(lambda b: weights @ (y - special.expit(trend + b)), 0, 3, xtol=1e-4)
        mean = special.expit(trend + coef)
        by_subject = np.bincount(subject, weights * (y - mean))
        return coef - 1, np.sqrt(by_subject @ by_subject * n / 200) / (weights @ (mean * (1 - mean)))

    (bias, spread), (plain_bias, plain_spread) = fit(np.exp(-0.3 * z)), fit(np.ones(len(z)))
    return {"bias": bias, "empirical SD": spread, "GEE bias": plain_bias, "GEE empirical SD": plain_spread}


def print_readings():
    rows = {(name, tau): large_sample(tau, **changes) for name, changes in READINGS.items() for tau in (4, 8)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["reading", "τ"])
    print_table("Other readings of the setting, at 200 subjects", table)


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for title, updates, cells in (
            ("Table 6, with the paper's figures in brackets", 5, PAPER),
            ("One cell with the paper's 100 covariate updates per unit of time", 100, [(200, 4)]),
        ):
            rows = {cell: study(*cell, updates, samples) for cell in cells}
            print_table(title, pd.DataFrame.from_dict(rows, orient="index").rename_axis(["n", "τ"]))
        print_readings()
