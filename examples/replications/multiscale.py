"""`MultiScale` on simulated markers of three kinds: calibration, outliers, and the hazard's intervals."""

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import LandmarkSurvivalPredictor, MultiScale, TrajectoryModel

MARKERS, LIMIT, CUTS = ["skewed", "binary", "ordered"], 0.45, [-0.8, 0.2, 1.0]
PROCESS = MultiScale(limits={"skewed": (LIMIT, None)})
# A level, a slow and a fast component and the noise, whose variances add up to 1.
VARIANCES, RATES, CORRELATION = np.array([0.45, 0.25, 0.15, 0.15]), np.array([0, 0.15, 1.5, np.inf]), 0.4
EFFECTS = {"skewed": 0.5, "binary": 0.3, "ordered": -0.3}
FOLLOWUP, STEP = 8.0, 0.05


def simulate(n_subjects, seed, rate=0.04):
    """About 1.5 visits a year, with a fifth of the values missing.

    The hazard follows the scores without their noise.
    """
    rng, n_steps = np.random.default_rng(seed), int(FOLLOWUP / STEP)
    factor = np.linalg.cholesky((1 - CORRELATION) * np.eye(3) + CORRELATION)
    parts = rng.normal(size=(n_steps, n_subjects, 4, 3)) @ factor.T * np.sqrt(VARIANCES)[:, None]
    kept = np.exp(-RATES * STEP)[:, None]
    for k in range(1, n_steps):
        parts[k] = kept * parts[k - 1] + np.sqrt(1 - kept**2) * parts[k]
    cumulative = np.cumsum(rate * np.exp(parts[:, :, :3].sum(axis=2) @ list(EFFECTS.values())), axis=0) * STEP
    last = (cumulative < rng.exponential(size=n_subjects)).sum(axis=0)
    end = np.minimum(STEP * (last + rng.uniform(0.01, 1, n_subjects)), FOLLOWUP)

    steps = np.arange(n_steps)
    subject, step = np.nonzero(
        ((rng.random((n_subjects, n_steps)) < 1.5 * STEP) | (steps == 0)) & (steps <= last[:, None])
    )
    scores = parts[step, subject].sum(axis=1)
    values = np.column_stack(
        [np.maximum(np.exp(scores[:, 0]), LIMIT), scores[:, 1] > 0.5, np.digitize(scores[:, 2], CUTS)]
    )
    values[rng.random(values.shape) < 0.2] = np.nan
    X = pd.DataFrame({"id": subject, "time": step * STEP, **dict(zip(MARKERS, values.T, strict=True))})
    return X, pd.DataFrame({"event": (last < n_steps)[subject], "time": end[subject]})


def calibration(model, X, landmark=3.0):
    """Give each marker's largest gap between forecast and observed frequencies."""
    later = X[(X["time"] > landmark) & (X["time"] < landmark + 1.5)]
    keys, levels = list(zip(later["id"], later["time"], strict=True)), np.arange(1, 50, 2) / 50
    bands = model.forecast_quantiles(X, later["time"].unique(), quantiles=levels, landmark=landmark)
    band = {name: bands[name].unstack().loc[keys].to_numpy()[later[name].notna()] for name in MARKERS}
    value = later["skewed"].dropna().to_numpy()[:, None]
    # A quantile at the limit has less than its level below it, and more at or below it.
    below, up_to = (value < band["skewed"]).mean(axis=0), (value <= band["skewed"]).mean(axis=0)
    gaps = {"skewed": np.maximum(below - levels, levels - up_to).max()}

    def largest_gap(chance, happened):
        thirds = pd.qcut(pd.Series(chance).rank(method="first"), 3)
        return pd.Series(chance - happened).groupby(thirds, observed=True).mean().abs().max()

    known = X["binary"].notna()
    gaps["binary"] = largest_gap(model.predict(X)[known, 1], X["binary"][known].to_numpy())
    value = later["ordered"].dropna().to_numpy()
    gaps["ordered"] = max(
        largest_gap((band["ordered"] > k).mean(axis=1), value > k) for k in range(len(CUTS))
    )
    return pd.Series(gaps)


def harm_of_outliers(X, new, absurd, seed):
    """Replace 1% of the skewed marker's values, and give how much the others' squared forecast error grows."""
    rng, errors = np.random.default_rng(seed), []
    replaced = [rng.random(len(table)) < 0.01 for table in (X, new)]
    spoilt = [
        table.assign(skewed=table["skewed"].mask(hit, absurd))
        for table, hit in zip((X, new), replaced, strict=True)
    ]
    for train, test in [(X, new), spoilt]:
        forecast = TrajectoryModel(MARKERS, process=PROCESS).fit(train).predict(test)
        errors.append(((new[MARKERS] - forecast) ** 2)[~replaced[1]].mean())
    return errors[1] / errors[0] - 1


def hazard(seed):
    model = LandmarkSurvivalPredictor(MARKERS, process=PROCESS, method="partial-likelihood", horizon=2)
    return model.fit(*simulate(300, seed, rate=0.06)).summary()


def main():
    with command_line(__doc__, 200) as samples:
        X, new = simulate(1000, 0)[0], simulate(5000, 1)[0]
        table = {"largest miscalibration": calibration(TrajectoryModel(MARKERS, process=PROCESS).fit(X), new)}
        table |= {
            f"growth of the error, 1% at {value:g}": harm_of_outliers(X, new, value, 0)
            for value in (999, -99)
        }
        print_table("Forecasts", pd.DataFrame(table).rename_axis("marker"))
        print_table("The hazard", performance(repeat(hazard, samples), EFFECTS).rename_axis("marker"))


if __name__ == "__main__":
    main()
