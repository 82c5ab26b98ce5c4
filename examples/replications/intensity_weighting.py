"""Table 6 of Bůžková and Lumley's paper on generalised linear models with outcome-dependent follow-up."""

from functools import partial

import numpy as np
import pandas as pd
from _study import command_line, print_table, repeat

from visitwise import IntensityWeightedGLM
from visitwise.datasets import make_informative_visits

# The paper reports on the logit's scale, where the truth is 1.
TO_LOGIT = np.pi / np.sqrt(3)
MEASURES = ["bias", "spread", "error", "coverage", "M1", "M2"]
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


def one_sample(n_subjects, duration, updates, seed):
    X, y = make_informative_visits(n_subjects, duration=duration, updates_per_unit=updates, random_state=seed)
    X["trend"] = (2 - X["time"]) / TO_LOGIT
    model = IntensityWeightedGLM("1", family="binomial", link="probit", offset_col="trend")
    treated = ~np.isnan(y) & (X["x"] == 1)  # with the trend known, the GEE learns from these visits alone
    plain = model.fit(X[treated], y[treated]).coef_[0]
    model.set_params(formula="0 + x", visit_formula="x + z", end_of_followup="end").fit(X, y)
    known = model.summary(known_weights=True)["se"].item()
    return TO_LOGIT * np.array([model.coef_[0], np.sqrt(model.covariance_[0, 0]), known, plain])


def study(n_subjects, duration, updates, samples):
    coef, se, known, plain = np.transpose(repeat(partial(one_sample, n_subjects, duration, updates), samples))
    miss, plain_miss = coef - 1, plain - 1
    ours = [miss.mean(), miss.std(ddof=1), se.mean(), 100 * np.mean(np.abs(miss) <= 1.959964 * se)]
    ours += [np.mean(plain_miss**2) / np.mean(miss**2), np.median(plain_miss**2 / miss**2)]
    formats = [".3f", ".3f", ".3f", ".1f", ".1f", ".1f"]
    pairs = zip(MEASURES, ours, PAPER[n_subjects, duration], formats, strict=True)
    row = {name: f"{value:{spec}} ({theirs:g})" for name, value, theirs, spec in pairs}
    return row | {"error, weights known": known.mean(), "GEE bias": plain_miss.mean()}


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for title, updates, cells in (
            ("Table 6, with the paper's figures in brackets", 5, PAPER),
            ("One cell with the paper's 100 covariate updates per unit of time", 100, [(200, 4)]),
        ):
            rows = {cell: study(*cell, updates, samples) for cell in cells}
            print_table(title, pd.DataFrame.from_dict(rows, orient="index").rename_axis(["n", "τ"]))
