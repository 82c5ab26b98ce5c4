"""Which method survives a shared frailty, visits that follow the unseen outcome, and confounding."""

from functools import partial

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import IntensityWeightedGLM, SharedFrailtyRegressor

SIZES = (200, 1000)
TILT = 0.5


def visit_table(rng, subjects, rate):
    """Draw Poisson visits over follow-up. Everyone is enrolled by a row at time 0, which is no visit."""
    ids = np.repeat(subjects.index, 1 + rng.poisson(rate * subjects["end"]))
    X = subjects.loc[ids].rename_axis("id").reset_index()
    return X.assign(time=X["id"].duplicated() * rng.uniform(0, X["end"]))


def draw_subjects(rng, n_subjects):
    arm, level = rng.integers(2, size=n_subjects), rng.normal(0, 0.5, n_subjects)
    return pd.DataFrame({"arm": arm, "level": level, "end": rng.uniform(2, 6, n_subjects)})


def outcome(X, values):
    return X.drop(columns="level"), np.where(X["time"] > 0, X["time"] / 2 - X["arm"] + values, np.nan)


def frailty(rng, n_subjects, link=1.0):
    """The frailty raises the visits, and the outcome in the treated arm."""
    subjects, eta = draw_subjects(rng, n_subjects), rng.gamma(2, 0.5, n_subjects)
    subjects["level"] += link * (eta - 1) * subjects["arm"]
    X = visit_table(rng, subjects, 1.5 * eta * np.exp(-0.5 * subjects["arm"]))
    return outcome(X, X["level"] + rng.normal(size=len(X)))


def tilt(rng, n_subjects):
    """The rate is proportional to exp(TILT · Y), and Y varies more in the treated arm."""
    subjects = draw_subjects(rng, n_subjects)
    spread = 0.5 + 0.75 * subjects["arm"]
    # The rate averages over the noise, and at a visit a normal noise is shifted by TILT times its variance.
    # The trend's part of exp(TILT · Y) is offset by the baseline rate.
    mean = subjects["level"] - subjects["arm"]
    X = visit_table(rng, subjects, 1.5 * np.exp(TILT * mean + (TILT * spread) ** 2 / 2))
    spread = spread[X["id"]].to_numpy()
    return outcome(X, X["level"] + rng.normal(TILT * spread**2, spread))


def confounding(rng, n_subjects):
    """A recorded severity raises the chance of treatment, the visits and the outcome."""
    subjects = draw_subjects(rng, n_subjects).assign(severity=rng.normal(size=n_subjects))
    subjects["arm"] = 1 * (0.7 * subjects["severity"] + rng.logistic(size=n_subjects) > 0)
    X = visit_table(rng, subjects, 1.5 * np.exp(0.3 * subjects["severity"] - 0.5 * subjects["arm"]))
    return outcome(X, X["level"] + 0.7 * X["severity"] + rng.normal(size=len(X)))


def methods(simulate):
    options = {
        "visit_formula": "arm + severity" if simulate is confounding else "arm",
        "end_of_followup": "end",
    }
    weighted = partial(IntensityWeightedGLM, "arm + time", **options)
    found = {
        "GEE": IntensityWeightedGLM("arm + time"),
        "intensity weights": weighted(),
        "shared frailty": SharedFrailtyRegressor("arm", random_formula="arm", **options),
        "tilt": weighted(outcome_tilt=TILT),
    }
    if simulate is confounding:
        found["treatment weights"] = weighted(treatment_col="arm", treatment_formula="severity")
    return found


MATCHING = {frailty: "shared frailty", tilt: "tilt", confounding: "treatment weights"}


def one_sample(simulate, n_subjects, n_compared, seed):
    """Fit the matching method, and on the first samples the others too: a large bias needs fewer."""
    X, y = simulate(np.random.default_rng(seed), n_subjects)
    chosen = {
        name: m for name, m in methods(simulate).items() if seed < n_compared or name == MATCHING[simulate]
    }
    return {name: model.fit(X, y).summary() for name, model in chosen.items()}


def frailty_tests(n_subjects, seed):
    X, y = frailty(np.random.default_rng(seed), n_subjects, link=0.0)
    model = SharedFrailtyRegressor("arm", visit_formula="arm", end_of_followup="end").fit(X, y)
    return model.summary().loc["frailty: Intercept", "p_value"]


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        for simulate, matching in MATCHING.items():
            tables = {}
            for size in SIZES:
                results = repeat(partial(one_sample, simulate, size, max(samples // 10, 2)), samples)
                for name in results[0]:
                    truth = {"arm": -1}
                    if simulate is frailty and name == matching:
                        truth |= {"frailty: Intercept": 0, "frailty: arm": 1}
                    tables[size, name] = performance([r[name] for r in results if name in r], truth)
            print_table(
                simulate.__name__.capitalize(), pd.concat(tables, names=["subjects", "method", "term"])
            )
        rejected = {
            n: 100 * np.mean(np.array(repeat(partial(frailty_tests, n), samples)) < 0.05) for n in SIZES
        }
        title = "Frailty tests that reject at 5% when the frailty drives the visits alone"
        print_table(title, pd.Series(rejected, name="percent").rename_axis("subjects").to_frame(), digits=1)
