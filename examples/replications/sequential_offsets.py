"""Tables 1 to 4 of McDaniel, Schildcrout, Schisterman and Rathouz."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import SamplingWeightedGEE, SequentialOffsetRegressor
from visitwise.datasets import make_sampled_subjects, make_sampled_visits

TERMS = ["x", "time", "x_time"]
SUBJECT_TRUTH = (-1.4, 0.4, -0.1, 0.1)
DESIGNS = {"SRS": (), "ES": ("x",), "AVS": ("z",), "EAVS": ("z", "x")}
FACTORS = {"2/3": 2 / 3, "3/2": 3 / 2}
# Percent bias (coverage) [efficiency], in the order of each table's rows. "?" is illegible in our copy.
PAPER = {
    1: [
        "0 (95) [0.59]; 0 (95) [1.70]; 1 (95) [0.59]; 1 (95) [1.46]",
        "-39 (0); -24 (90); 35 (44); 4 (94)",
        "0 (95) [1.36]; 0 (94) [1.23]; 0 (95) [1.12]; -1 (94) [1.09]",
        "2 (94) [1.23]; 2 (95) [1.30]; 0 (95) [1.21]; -2 (95) [1.36]",
        "-42 (0); -63 (35); 37 (59); 14 (91)",
        "0 (95) [0.82]; -1 (95) [2.10]; 1 (94) [0.64]; 1 (94) [1.52]",
        "2 (95) [0.78]; 2 (95) [2.15]; -1 (95) [0.76]; -1 (95) [1.82]",
        "0 (96) [1.07]; 0 (95) [1.02]; 2 (95) [1.03]; 2 (95) [1.01]",
        "-35 (0); -21 (88); 32 (72); 4 (94)",
        "0 (96) [1.24]; -2 (95) [1.26]; 1 (94) [1.10]; -1 (94) [1.09]",
        "2 (95) [1.20]; 1 (96) [1.31]; -1 (94) [1.23]; -2 (94) [1.25]",
        "-41 (0); -62 (36); 37 (57); 14 (92)",
        "0 (95) [1.29]; 0 (94) [1.22]; 1 (94) [1.18]; 1 (95) [1.17]",
        "2 (95) [1.24]; 4 (95) [1.28]; -1 (94) [1.39]; -1 (95) [1.41]",
    ],
    2: [
        "-16 (12); -8 (94); 16 (84); 1 (94)",
        "-15 (14); -8 (94); 13 (87); 0 (95)",
        "-16 (30); -9 (94); 17 (88); 3 (94)",
        "-15 (33); -7 (94); 13 (91); 0 (94)",
        "-16 (33); -9 (94); 16 (89); 1 (94)",
        "-16 (36); -9 (94); 14 (91); 0 (94)",
        "-16 (31); -8 (94); 17 (89); 3 (95)",
        "-15 (35); -6 (95); 13 (91); 0 (95)",
        "16 (22); 6 (94); -17 (86); -3 (93)",
        "17 (17); 11 (93); -17 (86); -7 (95)",
        "16 (46); 5 (95); -16 (89); -1 (95)",
        "17 (36); 10 (94); -19 (86); -5 (94)",
        "16 (48); 4 (96); -17 (90); -2 (94)",
        "17 (40); 9 (95); -19 (87); -7 (94)",
        "16 (45); 6 (94); -16 (89); -1 (95)",
        "17 (35); 11 (94); -19 (87); -5 (94)",
    ],
    3: [
        "0 (95); 47 (75); 0 (95); -14 (92)",
        "1 (95); 47 (74); -1 (95); -14 (92)",
        "0 (95); 46 (68); 1 (94); -12 (92)",
        "1 (95); 49 (64); -2 (95); -15 (90)",
        "0 (96); 46 (69); 1 (94); -14 (92)",
        "0 (95); 47 (68); -2 (94); -15 (91)",
        "0 (95); 48 (68); 1 (94); -12 (92)",
        "1 (95); 50 (64); -2 (94); -15 (90)",
        "0 (95); -50 (81); 0 (95); 15 (91)",
        "1 (95); -46 (81); -1 (95); 9 (93)",
        "0 (95); -51 (66); 1 (94); 17 (90)",
        "1 (95); -47 (68); -2 (94); 12 (92)",
        "0 (96); -52 (66); 1 (94); 15 (92)",
        "0 (96); -48 (68); -2 (94); 10 (93)",
        "0 (95); -50 (64); 1 (94); 17 (92)",
        "1 (95); -46 (71); -2 (94); 12 (93)",
    ],
    4: [
        "-3 (83); 106 (1); 0 (95); 0 (94)",
        "0 (94) [1.87]; -1 (94) [1.66]; 0 (95) [2.17]; 0 (94) [1.87]",
        "0 (95) [0.79]; 0 (94) [0.77]; 0 (96) [0.77]; 0 (95) [0.72]",
        "-8 (29); 97 (0); 0 (94); 1 (94)",
        "0 (94) [1.81]; -1 (95) [1.50]; 0 (94) [2.02]; 0 (94) [1.75]",
        "0 (?); 0 (?); 0 (95); 0 (94)",
    ],
}


def subject_sample(exposure_share, seed):
    """Fit every analysis of tables 1 to 3. Keys are (design, method, table, factor)."""
    # The columns below are functions of time and of x, so the working correlation is safe.
    warnings.filterwarnings("ignore", "These covariates vary within subjects")
    options = {"family": "poisson", "correlation": "exchangeable"}
    plain = SamplingWeightedGEE(TERMS, **options)
    weighted = SamplingWeightedGEE(TERMS, sampling_probability="probability", **options)
    offset = SequentialOffsetRegressor(
        TERMS,
        auxiliary_col="z",
        sampling_ratio="ratio",
        auxiliary_formula=["x", "time", "after_2"],
        **options,
    )
    fits = {}
    for design, strata in DESIGNS.items():
        X, y = make_sampled_subjects(
            coef=SUBJECT_TRUTH, exposure_share=exposure_share, strata=strata, random_state=seed
        )
        X = X.assign(x_time=X["x"] * X["time"], after_2=np.maximum(X["time"] - 2, 0))
        fits[design, "GEE", 1, "1"] = plain.fit(X, y).summary()
        errors = {(1, "1"): 1.0}
        for label, factor in FACTORS.items():
            errors |= {(2, label): factor, (3, label): factor ** X["x"]}
        for key, error in errors.items() if "z" in strata else ():
            stated = X.assign(ratio=X["ratio"] * error, probability=X["probability"] * error ** X["z"])
            fits[design, "IPW", *key] = weighted.fit(stated, y).summary()
            fits[design, "SOR", *key] = offset.fit(stated, y).summary()
    return fits


def visit_sample(exposure_share, effect, seed):
    """Fit every analysis of table 4."""
    simulate = partial(
        make_sampled_visits, coef=(0, effect, 0, 0), exposure_share=exposure_share, random_state=seed
    )
    X, y = simulate()
    X["x_time"] = X["x"] * X["time"]
    models = {
        "GEE": SamplingWeightedGEE(TERMS),
        "IPW": SamplingWeightedGEE(TERMS, sampling_probability="probability"),
        "SOR": SequentialOffsetRegressor(
            TERMS,
            auxiliary_col="z",
            sampling_ratio="ratio",
            auxiliary_formula=["x", "time"],
            outcome_transform=lambda y: np.abs(y - exposure_share * effect),
        ),
    }
    fits = {name: model.fit(X, y).summary() for name, model in models.items()}
    X, y = simulate(probabilities=[0.1 + 0.9 * 0.11] * 2)
    X["x_time"] = X["x"] * X["time"]
    return fits | {"SRS": SamplingWeightedGEE(TERMS, correlation="exchangeable").fit(X, y).summary()}


def describe(runs, key, truth, random_key=None):
    """Write each term's percent bias (coverage) [efficiency over a random sample]."""
    truth = dict(zip(["Intercept", *TERMS], truth, strict=True))
    ours = performance([run[key] for run in runs], truth)
    bias = 100 * ours["bias"] / ours["truth"].replace(0, 1)
    cells = bias.map("{:z.0f}".format) + ours["coverage"].map(" ({:.1f})".format)
    if random_key is not None:
        random = performance([run[random_key] for run in runs], truth)
        cells += ((random["empirical SD"] / ours["empirical SD"]) ** 2).map(" [{:.2f}]".format)
    return cells


def show(number, title, rows, keys):
    table = pd.DataFrame(rows).T.rename_axis(keys)
    paper = np.array([row.split("; ") for row in PAPER[number]])
    for j, term in enumerate(list(table.columns)):
        table.insert(2 * j + 1, f"{term}, paper", paper[:, j])
    print_table(f"Table {number}: {title}", table)


def main(samples):
    runs = {rate: repeat(partial(subject_sample, rate), samples) for rate in (0.15, 0.5)}
    rows = {}
    for rate, (design, method) in product(
        runs, [("ES", "GEE"), *product(["AVS", "EAVS"], ["GEE", "IPW", "SOR"])]
    ):
        random_key = ("SRS", "GEE", 1, "1") if design == "ES" or method != "GEE" else None
        rows[str(rate), design, method] = describe(
            runs[rate], (design, method, 1, "1"), SUBJECT_TRUTH, random_key
        )
    show(1, "sampled subjects", rows, ["P(x = 1)", "design", "method"])

    for number, title in ((2, "the ratio is wrong for all"), (3, "the ratio is wrong where x = 1")):
        rows = {
            (factor, str(rate), design, method): describe(
                runs[rate], (design, method, number, factor), SUBJECT_TRUTH
            )
            for factor, rate, design, method in product(FACTORS, runs, ["AVS", "EAVS"], ["IPW", "SOR"])
        }
        show(number, title, rows, ["factor", "P(x = 1)", "design", "method"])

    rows = {}
    for rate, effect in ((0.05, 0.5), (0.1, 0.68)):
        visits = repeat(partial(visit_sample, rate, effect), samples)
        for method in ("GEE", "SOR", "IPW"):
            random_key = None if method == "GEE" else "SRS"
            rows[str(rate), str(effect), method] = describe(visits, method, (0, effect, 0, 0), random_key)
    show(4, "sampled visits", rows, ["P(x = 1)", "effect of x", "method"])


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as n_samples:
        main(n_samples)
