"""Tables 1 and 2 of Chen, Ning and Cai, and the size of the pseudolikelihood ratio test."""

from functools import partial

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import PairwiseLikelihoodRegressor, SamplingWeightedGEE
from visitwise.datasets import make_outcome_dependent_visits

TERMS = ["x1", "x2", "time", "time2"]
# The paper does not give its coefficients.
TRUTH = {"gaussian": (-0.5, 1.0, 1.0, -0.1), "binomial": (0.1, 0.5, -0.3, 0.02)}
VISITS = {
    "gaussian": {"weak": (-1.4, 0.15, -0.03), "strong": (-1.0, 0.48, -0.08)},
    "binomial": {"weak": (0.5, -1.0, 0.0), "strong": (0.8, -1.6, 0.0)},
}
TESTS = {"x2": [1], "time and time2": [2, 3]}
# Bias, mean standard error, empirical SD and coverage, times 100: of the pairwise fit, then of the GEE.
PAPER = {
    ("gaussian", 200, "weak"): [
        (-0.6, 3.6, 3.8, 93.6, 3.2, 1.6, 1.6, 47.4),
        (1.4, 13.3, 14.2, 93.2, -2.6, 9.9, 10.4, 92.8),
        (1.7, 7.3, 7.8, 93.1, -1.6, 4.4, 4.3, 93.5),
        (-0.3, 1.3, 1.4, 92.7, 0.7, 0.5, 0.5, 70.7),
    ],
    ("gaussian", 200, "strong"): [
        (-0.7, 4.1, 4.4, 93.1, 8.2, 1.8, 1.9, 1.4),
        (2.1, 15.5, 16.8, 92.5, -5.3, 10.7, 11.2, 90.4),
        (2.1, 8.4, 9.5, 90.5, -0.7, 5.4, 5.5, 93.9),
        (-0.4, 1.6, 1.8, 90.1, 1.2, 0.7, 0.7, 61.7),
    ],
    ("gaussian", 400, "weak"): [
        (-0.2, 2.5, 2.6, 95.1, 3.2, 1.1, 1.1, 18.6),
        (0.5, 9.2, 9.5, 95.1, -2.7, 6.9, 7.1, 94.1),
        (0.6, 5.2, 5.3, 95.3, -1.7, 3.1, 3.1, 90.5),
        (-0.1, 1.0, 1.0, 94.7, 0.7, 0.4, 0.4, 47.8),
    ],
    ("gaussian", 400, "strong"): [
        (-0.2, 2.9, 2.9, 95.0, 8.2, 1.3, 1.3, 0.0),
        (0.5, 11.0, 11.2, 94.6, -5.6, 7.7, 7.7, 89.4),
        (0.8, 5.9, 6.1, 94.9, -0.6, 3.8, 3.9, 95.3),
        (-0.2, 1.1, 1.1, 94.1, 1.2, 0.5, 0.5, 39.0),
    ],
    ("binomial", 200, "weak"): [
        (0.1, 2.8, 2.9, 94.7, -1.6, 2.5, 2.5, 90.2),
        (-0.2, 16.8, 16.6, 95.4, -6.7, 16.0, 15.6, 93.4),
        (0.8, 10.5, 10.7, 94.4, -14.1, 7.6, 7.7, 52.0),
        (-0.1, 0.9, 0.9, 93.8, 1.1, 0.7, 0.7, 65.4),
    ],
    ("binomial", 200, "strong"): [
        (0.0, 2.9, 2.9, 95.1, -2.6, 2.6, 2.6, 83.1),
        (-0.1, 17.1, 17.1, 95.1, -10.1, 16.2, 15.9, 91.4),
        (0.8, 11.1, 11.5, 95.2, -22.9, 7.7, 8.0, 17.3),
        (-0.1, 1.0, 1.0, 94.7, 1.8, 0.7, 0.8, 32.7),
    ],
    ("binomial", 400, "weak"): [
        (0.0, 2.0, 2.0, 94.8, -1.6, 1.8, 1.8, 86.7),
        (-0.3, 11.9, 11.7, 95.9, -6.7, 11.3, 11.1, 90.7),
        (0.2, 7.5, 7.5, 94.0, -14.2, 5.4, 5.3, 24.6),
        (0.0, 0.7, 0.7, 94.2, 1.1, 0.5, 0.5, 38.8),
    ],
    ("binomial", 400, "strong"): [
        (0.1, 2.1, 2.0, 95.6, -2.6, 1.8, 1.8, 73.5),
        (-0.3, 12.2, 12.1, 95.6, -10.4, 11.5, 11.5, 85.9),
        (0.4, 7.8, 7.9, 95.1, -23.0, 5.5, 5.4, 2.3),
        (0.0, 0.7, 0.7, 95.4, 1.8, 0.5, 0.5, 7.8),
    ],
}


def one_sample(family, n_subjects, dependence, seed):
    truth = np.array(TRUTH[family])
    X, y = make_outcome_dependent_visits(
        n_subjects, family=family, coef=truth, visit_coef=VISITS[family][dependence], random_state=seed
    )
    X["time2"] = X["time"] ** 2
    model = PairwiseLikelihoodRegressor(TERMS, family=family, dispersion=1 if family == "gaussian" else None)
    result = {
        "pairwise": model.fit(X, y).summary(),
        # The true intercept is 0, and the paper's GEE has four coefficients.
        "GEE": SamplingWeightedGEE("0 + " + " + ".join(TERMS), family=family).fit(X, y).summary(),
        "GEE with intercept": SamplingWeightedGEE(TERMS, family=family).fit(X, y).summary(),
    }
    for name, tested in TESTS.items() if n_subjects == 200 else ():
        terms, value = [TERMS[j] for j in tested], truth[tested]
        tests = model.likelihood_ratio_test(X, y, terms, value=value), model.wald_test(terms, value=value)
        result[name] = [test["p_value"] < 0.05 for test in tests]
    return result


def compare(runs, family, paper):
    """Set each figure of ours beside the paper's, which is in brackets."""
    columns = {}
    for method, printed in (("pairwise", paper[:, :4]), ("GEE", paper[:, 4:]), ("GEE with intercept", None)):
        ours = performance([run[method] for run in runs], dict(zip(TERMS, TRUTH[family], strict=True)))
        ours[["bias", "standard error", "empirical SD"]] *= 100
        if printed is None:
            columns[f"{method}: bias, coverage"] = [
                f"{r.bias:z.1f}, {r.coverage:.1f}" for r in ours.itertuples()
            ]
            continue
        for name, theirs in zip(
            ["bias", "standard error", "empirical SD", "coverage"], printed.T, strict=True
        ):
            label = name if method == "pairwise" else f"{method} {name}"
            columns[label] = [f"{a:z.1f} ({b:.1f})" for a, b in zip(ours[name], theirs, strict=True)]
    return pd.DataFrame(columns, index=TERMS)


def main(samples):
    sizes = {}
    for number, family in enumerate(TRUTH, start=1):
        blocks = {}
        for n_subjects in (200, 400):
            for dependence in VISITS[family]:
                runs = repeat(partial(one_sample, family, n_subjects, dependence), samples)
                blocks[n_subjects, dependence] = compare(
                    runs, family, np.array(PAPER[family, n_subjects, dependence])
                )
                for name in TESTS if n_subjects == 200 else ():
                    sizes[family, dependence, name] = 100 * np.mean([run[name] for run in runs], axis=0)
        print_table(f"Table {number}: {family} outcome", pd.concat(blocks, names=["n", "dependence", "term"]))
    table = pd.DataFrame(sizes, index=["ratio test", "Wald test"]).T.rename_axis(
        ["outcome", "dependence", "tested"]
    )
    print_table("Percent of true null hypotheses rejected at 5%, 200 subjects", table, digits=1)


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as n_samples:
        main(n_samples)
