"""Slopes, averages, case-cohort weights and `check_fit`, in simulations with a known truth."""

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import CarryForward, LandmarkSurvivalPredictor, LinearMixed

FOLLOWUP, STEP = 8.0, 0.02


def simulate(n_subjects, seed, log_hazard, *, noise=0.3, slopes=0.25, rate=0.06):
    """A marker on a straight line, seen about twice a year. `log_hazard(level, slope, arm, time)` drives the event."""
    rng = np.random.default_rng(seed)
    level, slope, arm = (
        rng.normal(size=n_subjects),
        slopes * rng.normal(size=n_subjects),
        rng.integers(2, size=n_subjects),
    )
    grid = np.arange(STEP / 2, FOLLOWUP, STEP)
    hazard = rate * np.exp(log_hazard(level[:, None], slope[:, None], arm[:, None], grid))
    cumulative = np.cumsum(np.broadcast_to(hazard, (n_subjects, len(grid))), axis=1) * STEP
    steps = (cumulative < rng.exponential(size=(n_subjects, 1))).sum(axis=1)
    event_time, censored_at = STEP * (steps + rng.random(n_subjects)), rng.uniform(3, FOLLOWUP, n_subjects)
    end = np.minimum(event_time, censored_at)
    times = np.cumsum(np.c_[np.zeros(n_subjects), rng.gamma(4, 1 / 8, (n_subjects, 30))], axis=1)
    subject, visit = np.nonzero(times < end[:, None])
    time = times[subject, visit]
    marker = level[subject] + slope[subject] * time + noise * rng.normal(size=len(time))
    X = pd.DataFrame({"id": subject, "time": time, "m": marker, "arm": arm[subject]})
    return X, pd.DataFrame({"event": (event_time < censored_at)[subject], "time": end[subject]})


DRIVERS = {
    "slope(m)": (1.5, lambda level, slope, arm, time: 0.4 * (level + slope * time) + 1.5 * slope),
    "average(m)": (
        0.5,
        lambda level, slope, arm, time: 0.4 * (level + slope * time) + 0.5 * (level + slope * time / 2),
    ),
}


def driven_by(term, seed, n_subjects=500):
    X, y = simulate(n_subjects, seed, DRIVERS[term][1])
    settings = {"process": LinearMixed(), "method": "expected-hazard", "horizon": 2}
    return LandmarkSurvivalPredictor(["m"], hazard_formula=f"m + {term}", **settings).fit(X, y).summary()


def steady(n_subjects, seed, halving=False, rate=0.06):
    """A marker that never changes, so that every method is the true model unless its effect halves."""

    def log_hazard(level, slope, arm, time):
        return 1.0 * level * (1 - halving * time / FOLLOWUP / 2) - 0.5 * arm

    return simulate(n_subjects, seed, log_hazard, noise=0, slopes=0, rate=rate)


def last_value(method):
    settings = {"process": CarryForward(), "horizon": 3, "landmarks": [0, 1.5, 3, 4.5]}
    return LandmarkSurvivalPredictor(["m"], covariates="arm", method=method, **settings)


def case_cohort(seed, n_subjects=3000):
    """Fit everyone with an event and a fifth of the others. Give the summary, and the error of the mean risk."""
    X, y = steady(n_subjects, seed, rate=0.012)
    sampled = y["event"] | (np.random.default_rng([seed, 1]).random(n_subjects) < 0.2)[X["id"]]
    model = last_value("landmark").fit(
        X[sampled], y[sampled], sample_weight=np.where(y["event"], 1, 5)[sampled]
    )
    first = X[X["time"] == 0]
    truth = -np.expm1(-3 * 0.012 * np.exp(first["m"] - 0.5 * first["arm"]))
    return model.summary(), model.predict(first).mean() - truth.mean()


def checked(method, halving, seed, n_subjects):
    X, y = steady(n_subjects, seed, halving)
    return last_value(method).fit(X, y).check_fit(X, y)["p_value"]


def main():
    with command_line(__doc__, 400) as samples:
        tables = {
            term: performance(
                repeat(lambda seed, term=term: driven_by(term, seed), samples), {"m": 0.4, term: effect}
            )
            for term, (effect, _) in DRIVERS.items()
        }
        summaries, errors = zip(*repeat(case_cohort, samples), strict=True)
        tables["case-cohort"] = performance(summaries, {"m": 1.0, "arm": -0.5})
        print_table("Coefficients", pd.concat(tables, names=["setting", "term"]))
        print(f"\nThe case-cohort fit's mean risk is off by {np.mean(errors):+.4f} on average.")

        rates = {}
        for method in ("landmark", "partial-likelihood"):
            for name, halving, size, n in [
                ("constant", False, 500, samples),
                ("halving", True, 2000, samples // 4),
            ]:
                p_values = repeat(
                    lambda seed, given=(method, halving), size=size: checked(*given, seed, size), n
                )
                rates[f"{method}, {name}"] = 100 * (pd.DataFrame(p_values) < 0.05).mean()
        print_table("Rejections by check_fit, in percent", pd.DataFrame(rates), digits=1)


if __name__ == "__main__":
    main()
