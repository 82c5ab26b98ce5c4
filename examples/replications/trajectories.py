"""Tables 3.1, 3.2, 4.1, 4.2, 5.1 and 5.2 of Clement's thesis: marker processes, and the hazard that they drive."""

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import Brownian, LandmarkSurvivalPredictor, OrnsteinUhlenbeck, TrajectoryModel
from visitwise.datasets import make_marker_survival

THESIS_FORM = {"noise": False, "condition_on_first": True}
PROCESSES = {
    "mean-reverting": OrnsteinUhlenbeck("a1 + a2", random_effects=None, **THESIS_FORM),
    "deterministic": Brownian("time + I(time**2)", **THESIS_FORM),
}
# The thesis's name of each parameter, its row of summary(), and its true value.
PARAMETERS = {
    "mean-reverting": {
        "b₁": ("rate(x1)", 0.5),
        "b₂": ("rate(x2)", 0.4),
        "μ₁": ("x1: Intercept", 5),
        "μ₂": ("x2: Intercept", 6),
        "φ₁": ("x1: a1", 0.02),
        "φ₂": ("x2: a2", 0.5),
        "Σ†₁₁": ("stationary_var(x1)", 0.2),
        "Σ†₁₂": ("stationary_cov(x1, x2)", 0.1 / 0.9),
        "Σ†₂₂": ("stationary_var(x2)", 0.25),
    },
    "deterministic": {
        "β₁₁": ("x1: time", -0.5),
        "β₁₂": ("x1: I(time ** 2)", 0.03),
        "β₂₁": ("x2: time", -0.5),
        "β₂₂": ("x2: I(time ** 2)", 0.03),
        "Σ₁₁": ("diffusion_var(x1)", 0.2),
        "Σ₁₂": ("diffusion_cov(x1, x2)", 0.1),
        "Σ₂₂": ("diffusion_var(x2)", 0.2),
    },
    "hazard": {"κ₁": ("x1", 0.3), "κ₂": ("x2", 0.2), "κ₃": ("a1", 0.05), "κ₄": ("a2", 1.0)},
}
SETTINGS = {
    "normal": {"event_share": 0},
    "t₃": {"event_share": 0, "heavy_tails": True},
    "failures": {},
    "failures, 30% missing": {"missing": 0.3},
    "failures, 30% missing, t₃": {"missing": 0.3, "heavy_tails": True},
    "50% censored": {},
    "75% censored": {"event_share": 0.25},
}
# With these, half of the subjects failing leaves the thesis's 8.5 visits a subject.
VISIT_RATES = {"mean-reverting": 0.71, "deterministic": 0.63}
# As printed, in thousandths: each parameter's relative bias, empirical SD and standard error.
THESIS = {
    ("3.1", "mean-reverting"): {
        "normal": "8 38 38, 6 31 31, 0 23 23, 0 29 27, 7 2 2, -8 52 55, 20 17 13, 12 10 9, 12 17 16",
        "t₃": "10 45 45, 23 37 35, 0 23 24, -1 31 28, -1 2 2, -9 50 57, 18 38 19, -31 34 15, 25 52 28",
    },
    ("3.2", "deterministic"): {
        "normal": "-4 21 20, 1 1 1, 3 17 20, -3 1 1, 19 22 12, 6 12 9, 22 23 12",
        "t₃": "-2 30 37, 1 1 2, -2 30 37, 1 1 2, -5 18 14, 8 13 11, 1 19 15",
    },
    ("4.1", "mean-reverting"): {
        "failures": "24 41 42, 19 33 35, -1 22 27, 0 34 33, 6 3 2, 6 62 66, 0 13 13, -10 10 10, 2 17 18",
        "failures, 30% missing": "35 56 52, 20 44 41, 0 34 30, 0 36 35, 9 3 3, -6 81 71, "
        "-13 15 15, -29 30 22, 0 22 20",
        "failures, 30% missing, t₃": "21 50 50, 24 45 41, -1 32 29, -2 34 36, 1 2 3, -11 75 72, "
        "-16 19 17, -35 25 23, -8 38 25",
    },
    ("4.2", "deterministic"): {
        "failures": "-4 25 35, 1 1 2, -5 25 35, -2 1 2, 10 12 11, 5 10 8, 4 12 11",
        "failures, 30% missing": "-10 27 29, -4 1 1, -3 26 30, -2 1 1, 2 13 13, 24 43 30, 12 15 13",
        "failures, 30% missing, t₃": "6 26 30, -9 1 1, 0 31 29, -7 1 1, -14 18 15, -35 33 29, -8 21 17",
    },
    ("5.1", "deterministic"): {
        "50% censored": "-3 65, -69 64, 32 6, -2 173",
        "75% censored": "3 67, -20 73, 4 10, -32 204",
    },
    ("5.2", "mean-reverting"): {
        "50% censored": "38 206, -91 175, -10 8, 32 167",
        "75% censored": "0 265, -41 267, 14 11, 13 237",
    },
}


def study(drift, setting, with_hazard, printed, samples):
    model = TrajectoryModel(["x1", "x2"], process=PROCESSES[drift])
    if with_hazard:
        model = LandmarkSurvivalPredictor(
            ["x1", "x2"], covariates="a1 + a2", process=PROCESSES[drift], method="expected-hazard", horizon=5
        )

    options = SETTINGS[setting]
    if options.get("event_share") != 0:
        options = {**options, "visit_rate": VISIT_RATES[drift]}

    def one_sample(seed):
        n_subjects = 400 if with_hazard else 100
        X, y = make_marker_survival(n_subjects, drift=drift, random_state=seed, **options)
        return model.fit(X, y).summary(), len(X) / n_subjects

    summaries, visits = zip(*repeat(one_sample, samples), strict=True)
    parameters = PARAMETERS["hazard" if with_hazard else drift]
    ours = performance(summaries, dict(parameters.values())).set_axis(list(parameters))
    theirs = np.array([[*map(int, row.split()), np.nan][:3] for row in printed.split(",")]) / 1000
    table = {
        "Relative bias": ours["bias"] / ours["truth"],
        "Empirical SD": ours["empirical SD"],
        "Standard error": ours["standard error"],
        "Coverage": ours["coverage"],
        "Thesis: bias": theirs[:, 0],
        "Thesis: empirical SD": theirs[:, 1],
        "Thesis: standard error": theirs[:, 2],
    }
    return pd.DataFrame(table).rename_axis("Parameter"), np.mean(visits)


if __name__ == "__main__":
    with command_line(__doc__, samples=500) as samples:
        for (number, drift), columns in THESIS.items():
            for setting, printed in columns.items():
                table, visits = study(drift, setting, number.startswith("5"), printed, samples)
                print_table(
                    f"Table {number}: {drift} drift, {setting} ({visits:.1f} visits a subject)", table
                )
