"""How well the processes forecast real cohorts' markers, out of fold. The cohorts are found by VISITWISE_COHORTS."""

import argparse
import warnings

import numpy as np
import pandas as pd
from _cohorts import load, names

from visitwise import Brownian, LinearMixed, MultiScale, OrnsteinUhlenbeck, TrajectoryModel

GAUSSIAN = [Brownian(), OrnsteinUhlenbeck(), LinearMixed()]
N_GROUPS = 20


def fitted_in_folds(cohort, process, n_folds):
    X, settings = cohort.complete, cohort.settings
    for train, test in cohort.folds[:n_folds]:
        model = TrajectoryModel(settings["markers"], covariates=settings["base"], process=process)
        yield model.fit(X.iloc[train]), X.iloc[test]


def held_out(cohort, process, n_folds):
    """The log-likelihoods of groups of held-out subjects, whose spread gives a paired standard error."""
    fits = fitted_in_folds(cohort, process, n_folds)
    return np.array(
        [m.score(group) for m, X in fits for _, group in X.groupby(X["id"].rank(method="dense") % N_GROUPS)]
    )


def coverage(cohort, n_folds):
    """The coverage of the continuous markers' bands at the first visit after a landmark, and after its horizon."""
    settings, at_next, ahead = cohort.settings, [], []
    for model, X in fitted_in_folds(cohort, MultiScale(), n_folds):
        continuous = [name for name, link in model.links_.items() if link != "ordinal"]
        for landmark in settings["landmarks"]:
            seen = X[X["id"].isin(X.loc[X["time"] <= landmark, "id"])]
            for results, wait in [(at_next, 0), (ahead, settings["horizon"])]:
                for name in continuous:
                    later = seen[(seen["time"] > landmark + wait) & seen[name].notna()]
                    target = later.sort_values("time").groupby("id").head(1)
                    results.append(in_band(model, seen, target, name, landmark))
    return [pd.concat(results).groupby(level=0).mean() for results in (at_next, ahead)]


def in_band(model, X, target, name, landmark):
    """Whether the marker in each target row lies in the 80% band that was forecast at the landmark."""
    inside = []
    for first in range(0, len(target), 100):
        part = target.iloc[first : first + 100]
        own = X[X["id"].isin(part["id"])]
        band = model.forecast_quantiles(own, part["time"], quantiles=[0.1, 0.9], landmark=landmark)[
            name
        ].unstack()
        band = band.loc[list(zip(part["id"], part["time"], strict=True))].to_numpy()
        inside += list((band[:, 0] <= part[name]) & (part[name] <= band[:, 1]))
    return pd.Series(inside, index=[name] * len(inside), dtype=float)


def hourly(cohort):
    X = cohort.X[["id", "time", *cohort.settings["markers"]]]
    return X.assign(time=np.floor(X["time"])).groupby(["id", "time"], as_index=False).mean()


def intensive_care_error(process):
    """GraFITi's protocol: hourly means, standardised, without values beyond 5; the three rows after hour 36."""
    train, test = hourly(load("icu2012_a")), hourly(load("icu2012_b"))
    markers = list(train.columns[2:])
    center, scale = train[markers].mean(), train[markers].std()
    for X in (train, test):
        standard = (X[markers] - center) / scale
        X[markers] = standard.where(standard.abs() <= 5)
    model = TrajectoryModel(markers, process=process).fit(train)
    test = test.dropna(subset=markers, how="all")
    history, target = test[test["time"] <= 36], test[test["time"] > 36].groupby("id").head(3)
    forecast = model.predict(pd.concat([history, target[["id", "time"]]]))[len(history) :]
    return np.nanmean((forecast - target[markers].to_numpy()) ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cohorts", nargs="*", help='by default all; "icu" is the forecast error in intensive care'
    )
    parser.add_argument("--folds", type=int, default=5, help="use only the first so many folds")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| Cohort | Best Gaussian process | Gain in log-likelihood | Coverage at the next visit | A horizon ahead |"
    )
    print("| --- " * 5 + "|")
    for name in [name for name in options.cohorts or names() if name != "icu"]:
        cohort = load(name)
        others = {type(process).__name__: held_out(cohort, process, options.folds) for process in GAUSSIAN}
        best = max(others, key=lambda own: others[own].sum())
        gain = held_out(cohort, MultiScale(link="identity"), options.folds) - others[best]
        covers = [
            f"{own.min():.0%} to {own.max():.0%}" if len(own) > 1 else f"{own.item():.0%}"
            for own in coverage(cohort, options.folds)
        ]
        error = gain.std(ddof=1) * np.sqrt(len(gain))
        print(
            f"| `{name}` | `{best}` | {gain.sum():+,.0f} ± {error:,.0f} | {' | '.join(covers)} |", flush=True
        )
    if "icu" in options.cohorts or not options.cohorts:
        for process in (MultiScale(), MultiScale(link="identity")):
            print(
                f"\nForecast error in intensive care, {process}: {intensive_care_error(process):.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
