"""The joint fit beside the two-stage methods, when subjects die because their marker worsens."""

from functools import partial

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import LandmarkSurvivalPredictor, LinearMixed

FOLLOWUP, STEP, SLOPE = 8.0, 0.02, 0.3
METHODS = ["landmark", "expected-hazard", "joint"]
SETTINGS = {
    "Yearly visits": {"association": 1.0, "gap": 1.0, "noise": 0.5},
    "Sparse visits": {"association": 1.5, "gap": 2.0, "noise": 1.0},
    "Yearly visits, and a baseline that rises": {
        "association": 1.0,
        "gap": 1.0,
        "noise": 0.5,
        "ageing": 0.15,
    },
    "Yearly visits, and a marker that swings": {"association": 1.0, "gap": 1.0, "noise": 0.5, "swing": 1.0},
}


def simulate(
    n_subjects, seed, *, association=1.0, gap=1.0, noise=0.5, swing=0.0, ageing=0.0, n_markers=1, n_causes=1
):
    """Give visits and outcomes. Each marker is a subject's own line, plus a wave of four years with their own phase.

    The hazard of cause k follows the true value of the k-th marker.
    """
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(2, n_subjects, 1))
    level, slope = 0.6 * shared + 0.8 * rng.normal(size=(2, n_subjects, n_markers))
    slope, phase = SLOPE + 0.3 * slope, rng.uniform(0, 2 * np.pi, level.shape)

    def markers(subject, time):
        return level[subject] + slope[subject] * time + swing * np.sin(np.pi * time / 2 + phase[subject])

    left = rng.exponential(size=(n_subjects, n_causes))
    times = np.full(left.shape, np.inf)
    for now in np.arange(0, FOLLOWUP, STEP):
        values = markers(slice(None), now + STEP / 2)[:, :n_causes]
        hazard = 0.05 / n_causes * np.exp(association * values + ageing * (now + STEP / 2)) * STEP
        times = np.where((left > 0) & (left <= hazard), now + STEP * left / hazard, times)
        left -= hazard
    end = np.minimum(times.min(axis=1), FOLLOWUP)
    code = (1 + times.argmin(axis=1)) * (end < FOLLOWUP)

    subject, visit = np.nonzero(np.arange(0, FOLLOWUP, gap) < end[:, None])
    values = markers(subject, gap * visit[:, None]) + noise * rng.normal(size=(len(visit), n_markers))
    X = pd.DataFrame(values).add_prefix("m").assign(id=subject, time=gap * visit)
    return X, pd.DataFrame({"event": code[subject], "time": end[subject]})


def one_sample(setting, seed):
    """Give each method's estimates, and its Brier score on new subjects."""
    training, new = simulate(500, [seed, 0], **setting), simulate(1000, [seed, 1], **setting)
    results = {}
    for method in METHODS:
        model = LandmarkSurvivalPredictor(
            "m0", process=LinearMixed(), method=method, horizon=2, landmarks=[0, 2, 4]
        )
        estimates = pd.concat([model.fit(*training).summary(), model.trajectory_.summary()])
        results[method] = estimates.rename({"m0": "association", "m0: time": "slope"}), -model.score(*new)
    return results


def main():
    with command_line(__doc__, 400) as samples:
        for title, setting in SETTINGS.items():
            runs = repeat(partial(one_sample, setting), samples)
            truth = {"association": setting["association"], "slope": SLOPE}
            tables = {
                method: performance([run[method][0] for run in runs], truth).assign(
                    Brier=[f"{np.mean([run[method][1] for run in runs]):.4f}", ""]
                )
                for method in METHODS
            }
            print_table(title, pd.concat(tables, names=["method", "term"]))


if __name__ == "__main__":
    main()
