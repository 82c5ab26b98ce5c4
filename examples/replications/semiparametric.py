"""Tables 4 to 6 of Bůžková and Lumley's paper on loglinear models with an unspecified time trend."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat

from visitwise import SemiparametricRegressor
from visitwise.datasets import make_informative_counts

TRUTH = 0.5
CELLS = list(product((2, 8), (1, 2, 3, 4, 5)))
# By sample size, for each of the cells: bias, empirical SD, standard error, coverage, M I, M II, RE I and RE II.
PAPER = {
    50: [
        (-0.034, 0.377, 0.333, 91, 1.28, 1.61, 1.360, 0.947),
        (-0.029, 0.375, 0.339, 90, 1.22, 1.50, 1.543, 0.926),
        (-0.029, 0.355, 0.325, 91, 1.24, 1.82, 1.432, 0.901),
        (-0.028, 0.381, 0.343, 91, 1.17, 1.53, 1.361, 0.920),
        (-0.042, 0.350, 0.321, 92, 1.39, 1.87, 1.749, 0.884),
        (-0.012, 0.203, 0.208, 95, 2.74, 4.68, 2.058, 0.887),
        (-0.008, 0.220, 0.211, 93, 2.36, 3.68, 2.437, 0.875),
        (-0.023, 0.206, 0.202, 94, 2.70, 4.54, 2.562, 0.906),
        (-0.017, 0.211, 0.210, 94, 2.59, 4.35, 3.240, 0.919),
        (-0.021, 0.193, 0.203, 95, 3.06, 5.23, 2.953, 0.910),
    ],
    200: [
        (-0.016, 0.176, 0.194, 97, 3.55, 5.68, 4.464, 0.846),
        (-0.021, 0.186, 0.195, 96, 3.21, 5.11, 4.434, 0.803),
        (-0.007, 0.136, 0.145, 94, 3.40, 5.18, 6.655, 0.831),
        (0.010, 0.183, 0.195, 96, 3.16, 5.98, 7.646, 0.829),
        (-0.011, 0.185, 0.189, 95, 3.18, 5.41, 5.134, 0.853),
        (-0.016, 0.121, 0.128, 96, 8.67, 16.05, 12.885, 0.911),
        (-0.005, 0.109, 0.116, 97, 8.16, 13.82, 18.445, 0.855),
        (-0.013, 0.103, 0.112, 97, 8.99, 16.03, 20.825, 0.851),
        (-0.001, 0.105, 0.117, 98, 8.76, 14.09, 14.263, 0.856),
        (-0.005, 0.097, 0.113, 99, 9.95, 17.90, 15.732, 0.782),
    ],
}


def trend(shape, time):
    if shape == 1:
        return 0.1 * np.sqrt(time)
    wave = np.sin(time if shape in (2, 3) else 3 * time)
    return 0.1 * (wave if shape in (2, 4) else np.exp(2 * np.abs(wave)))


def one_sample(n_subjects, followup, shape, effect, equations, seed):
    X, y = make_informative_counts(
        n_subjects,
        followup=followup,
        trend=partial(trend, shape),
        auxiliary_effect=effect,
        updates_per_unit=5,
        random_state=seed,
    )
    results = []
    for equation in equations:
        model = SemiparametricRegressor("x", visit_formula="x + z", equation=equation, end_of_followup="end")
        model.fit(X, y)
        results += [model.coef_[0] - TRUTH, np.sqrt(model.covariance_[0, 0])]
    # The paper's GEE is told the true trend, so it has a closed form in the treated visits.
    treated = ~np.isnan(y) & (X["x"].to_numpy() == 1)
    known = np.exp(trend(shape, X["time"].to_numpy()[treated]) + 0.125)
    return [*results, np.log(y[treated].sum() / known.sum()) - TRUTH]


def study(n_subjects, effect, equations, samples):
    """For each cell: each equation's misses and errors, and then the GEE's misses."""
    samplers = (partial(one_sample, n_subjects, *cell, effect, equations) for cell in CELLS)
    return [np.transpose(repeat(sampler, samples)) for sampler in samplers]


def measures(miss, se):
    covered = 100 * np.mean(np.abs(miss) <= 1.959964 * se)
    return {
        "bias": miss.mean(),
        "empirical SD": miss.std(ddof=1),
        "standard error": se.mean(),
        "coverage": covered,
    }


def beside(ours, theirs):
    pairs = zip(ours.items(), theirs, strict=True)
    digits = {"coverage": 1, "M I": 2, "M II": 2}
    return {name: f"{value:.{digits.get(name, 3)}f} ({other:g})" for (name, value), other in pairs}


def show(title, rows):
    print_table(title, pd.DataFrame(rows, pd.MultiIndex.from_tuples(CELLS, names=["τ", "α"])))


def corrected_setting(samples):
    rows = []
    for miss, se, plain_miss in study(200, -0.25, ["centered"], samples):
        rows.append(measures(miss, se) | {"GEE bias": plain_miss.mean()})
    show("200 subjects, β₀₂ = −0.25", rows)


def printed_setting(samples):
    efficiencies = [{} for _ in CELLS]
    for number, n_subjects in ((4, 50), (5, 200)):
        rows = []
        for results, theirs, efficiency in zip(
            study(n_subjects, -1, ["centered", "tilde"], samples),
            PAPER[n_subjects],
            efficiencies,
            strict=True,
        ):
            miss, _, tilde_miss, _, plain_miss = results
            ratios = {
                f"RE I, n = {n_subjects}": np.mean(miss**2) / np.mean(tilde_miss**2),
                f"RE II, n = {n_subjects}": np.median(miss**2 / tilde_miss**2),
            }
            efficiency |= beside(ratios, theirs[6:])
            # As in the paper, tables 4 and 5 leave out the most outlying 0.5% of the samples.
            miss, se, _, _, plain_miss = results[:, np.argsort(np.abs(miss))[: samples - samples // 200]]
            ours = measures(miss, se)
            ours |= {
                "M I": np.mean(plain_miss**2) / np.mean(miss**2),
                "M II": np.median(plain_miss**2 / miss**2),
            }
            rows.append(beside(ours, theirs[:6]) | {"GEE bias": plain_miss.mean()})
        show(f"Table {number}: {n_subjects} subjects, β₀₂ = −1, with the paper's figures in brackets", rows)
    show("Table 6: the centred equation's squared error over the tilde equation's", efficiencies)


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        corrected_setting(samples)
        printed_setting(samples)
