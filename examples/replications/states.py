"""States and counts in a process that is not Markov, whose rates a noisy marker drives."""

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat

from visitwise import LinearMixed, MultiStatePredictor
from visitwise.metrics import landmark_scorer

FOLLOWUP, STEP = 8.0, 0.02
STATES = np.array(["well", "ill", "severe"])
LANDMARKS, HORIZON = [1, 2, 3, 4], 2


def simulate(n_subjects, seed, *, n_markers=1, n_states=2):
    """Give the uncensored table. Subjects move up and down the states, are admitted, and may die.

    Each has a frailty, and a straight line for each marker, seen yearly. Recovery slows with the time in a state.
    """
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(size=(2, n_subjects, n_markers)) * [[[1]], [[0.15]]]
    arm, frailty = rng.integers(2, size=n_subjects), rng.gamma(2, 0.5, n_subjects)
    state, since = (rng.random(n_subjects) < 0.2).astype(int), np.zeros(n_subjects)
    end = np.full(n_subjects, np.inf)
    rows = [(np.arange(n_subjects), np.zeros(n_subjects), state.copy(), np.zeros(n_subjects))]
    for now in np.arange(0, FOLLOWUP, STEP):
        marker = level[:, 0] + slope[:, 0] * now
        rates = [
            0.25 * frailty * np.exp(0.5 * marker - 0.4 * arm) * (state < n_states - 1),
            1.0 * np.exp(-0.3 * marker - (now - since)) * (state > 0),
            0.3 * frailty * np.exp(0.3 * marker + 0.7 * state),
            0.06 * np.exp(0.5 * marker + state),
        ]
        # It is the number of the rate that strikes, or 4 for none.
        what = (rng.random(n_subjects) > np.cumsum(rates, axis=0) * STEP).sum(axis=0)
        what[np.isfinite(end)] = 4
        time = now + STEP * rng.random(n_subjects)
        state += (what == 0) * 1 - (what == 1)
        since, end = np.where(what < 2, time, since), np.where(what == 3, time, end)
        own = np.flatnonzero(what < 3)
        rows.append((own, time[own], state[own], what[own] == 2))
    subject, time, states, counts = map(np.concatenate, zip(*rows, strict=True))
    events = pd.DataFrame({"id": subject, "time": time, "state": STATES[states], "count": counts})

    subject, year = np.nonzero(np.arange(FOLLOWUP) < end[:, None])
    values = level[subject] + slope[subject] * year[:, None] + 0.5 * rng.normal(size=(len(year), n_markers))
    visits = pd.DataFrame(values).add_prefix("m").assign(id=subject, time=year.astype(float))
    X = visits.merge(events, how="outer", on=["id", "time"])
    X["arm"] = arm[X["id"]]
    return X, pd.DataFrame({"event": np.isfinite(end), "time": np.minimum(end, FOLLOWUP)}).iloc[
        X["id"]
    ].set_axis(X.index)


def censor(X, y, seed, mean=6.0):
    """End follow-up at exponential times."""
    limit = np.random.default_rng([seed, 1]).exponential(mean, X["id"].max() + 1)[X["id"]]
    y = pd.DataFrame({"event": y["event"] & (y["time"] <= limit), "time": np.minimum(y["time"], limit)})
    return X[X["time"] <= limit], y[X["time"] <= limit]


def model(**options):
    settings = {"state_col": "state", "count_col": "count", "covariates": "arm", "process": LinearMixed()}
    return MultiStatePredictor(**settings | {"landmarks": LANDMARKS, "horizon": HORIZON} | options)


def new_subjects(n_subjects, seed):
    X, y = simulate(n_subjects, seed)
    return X.assign(id=X["id"] + 10**5), y


def fitted(n_subjects, seed, **options):
    return model(**options).fit(*censor(*simulate(n_subjects, seed), seed, 15))


def truth(X, y, landmark):
    """Give each living subject's state at the landmark and at the horizon, and their count in between."""
    X = X[y["time"] > landmark]
    ends = y.loc[X.index].groupby(X["id"]).first()
    first, last = (X[X["time"] <= time].groupby("id") for time in (landmark, landmark + HORIZON))
    died = ends["event"] & (ends["time"] <= landmark + HORIZON)
    return pd.DataFrame(
        {
            "first": first["state"].last(),
            "last": last["state"].last().mask(died, "event_1"),
            "count": last["count"].sum() - first["count"].sum(),
        }
    )


def mean_errors(models, X, y):
    """Give the mean predictions of some fits for new subjects, over the landmarks, beside the truth."""
    predicted, observed = [], []
    for landmark in LANDMARKS:
        true = truth(X, y, landmark).set_index("first")
        observed.append(pd.get_dummies(true["last"], dtype=float).assign(count=true["count"]))
        for own in models:
            states = own.predict_states(X, y=y, landmark=landmark)
            predicted.append(
                states.assign(count=own.predict_count(X, y=y, landmark=landmark)).set_axis(true.index)
            )
    means = {
        name: pd.concat(own).groupby(level=0).mean().stack()
        for name, own in [("predicted", predicted), ("truth", observed)]
    }
    return pd.DataFrame(means).rename_axis(["at the landmark", "outcome"])


def scores_under_censoring(own, X, y, seed):
    tables = {"uncensored": (X, y), "censored": censor(X, y, seed, 3.0)}
    scorers = {
        name: landmark_scorer(name, landmarks=[1, 2], horizon=HORIZON)
        for name in ("state_brier", "count_error")
    }
    return pd.DataFrame(
        {
            kind: {name: -score(own, *table) for name, score in scorers.items()}
            for kind, table in tables.items()
        }
    )


def main():
    with command_line(__doc__, 400) as samples:
        # A forecast's coefficient has no closed form, so the truth is that of a very large cohort.
        limit = fitted(100_000, 10**6).summary()["coef"]
        summaries = {n: repeat(lambda seed, n=n: fitted(n, seed).summary(), samples) for n in (500, 2000)}
        models = repeat(lambda seed: fitted(2000, seed), 10)
    given = limit[limit.index.isin(["m0", "arm"], level="term")]
    for n, own in summaries.items():
        print_table(f"Coefficients, {n:,} subjects", performance(own, given))
    new = new_subjects(20_000, 10**6 + 1)
    print_table("Mean predictions", mean_errors(models, *new))
    print_table("Scores", scores_under_censoring(models[0], *new, 0).rename_axis("score"))


if __name__ == "__main__":
    main()
