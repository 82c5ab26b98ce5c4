"""A cohort with constant hazards, whose risks are known in closed form."""

import numpy as np
import pandas as pd


def rates(x, *, shift=0.0, effect=1.0, competing=0.1):
    """Give the hazards of the event and of a competing cause."""
    return 0.1 * np.exp(shift + effect * x), competing * np.exp(-0.5 * x)


def true_risk(x, horizon, **population):
    first, second = rates(x, **population)
    return first / (first + second) * -np.expm1(-horizon * (first + second))


def simulate(n, seed, *, censoring=0.15, **population):
    """Give one row for each subject, their outcomes, and their outcomes had nobody been censored."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    with np.errstate(divide="ignore"):
        times = rng.exponential(size=(3, n)) / np.broadcast_arrays(censoring, *rates(x, **population))
    seen = pd.DataFrame({"event": times.argmin(axis=0), "time": times.min(axis=0)})
    complete = pd.DataFrame({"event": 1 + times[1:].argmin(axis=0), "time": times[1:].min(axis=0)})
    return pd.DataFrame({"id": np.arange(n), "time": 0.0, "x": x}), seen, complete


def repeat_subjects(X, y, counts):
    """Copy each row as often as `counts` says, under new ids: copy k of subject i is 10 i + k."""
    rows = np.repeat(np.arange(len(X)), counts)
    copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    repeated = X.iloc[rows].reset_index(drop=True)
    return repeated.assign(id=10 * repeated["id"] + copy), y.take(rows)
