"""How often a DataShiftWarning is given to a real cohort's own patients, and how often it names a change of unit."""

import argparse
import copy
import time
import warnings
from dataclasses import replace

import _cohorts
import numpy as np
import pandas as pd
from cases_prediction import fit_linear, make_hospital

from visitwise import CarryForward, DataShiftWarning, LandmarkSurvivalPredictor
from visitwise.datasets import load_pbc

N_SINGLES, N_BATCHES, BATCH = 200, 100, 30
# The cohort, its column, and the other unit with its factor and offset. Each is tried in both directions.
CHANGES = [
    ("icu2012_a", "Creatinine", "µmol/L", 88.4, 0),
    ("icu2012_a", "Bilirubin", "µmol/L", 17.1, 0),
    ("icu2012_a", "Glucose", "mmol/L", 1 / 18, 0),
    ("icu2012_a", "Albumin", "g/L", 10, 0),
    ("icu2012_a", "Temp", "°F", 1.8, 32),
    ("icu2012_a", "PaO2", "kPa", 1 / 7.5, 0),
    ("icu2012_a", "FiO2", "%", 100, 0),
    ("sepsis2019", "Hgb", "g/L", 10, 0),
    ("sepsis2019", "Hgb", "mmol/L", 0.62, 0),
    ("pbc", "bili", "µmol/L", 17.1, 0),
    ("pbc", "albumin", "g/L", 10, 0),
    ("pbc", "time", "months", 12, 0),
    ("icu2012_a", "time", "days", 1 / 24, 0),
]


def load(name):
    if name != "pbc":
        return _cohorts.load(name)
    X, y = load_pbc(return_X_y=True)
    settings = {"markers": ["bili", "albumin"], "base": ["age"], "landmarks": [3], "horizon": 2, "cause": 1}
    return _cohorts.Cohort(X, pd.DataFrame(y), X["id"].to_numpy() % 5, settings)


def fit(X, y, settings, markers):
    """The check is the same in every predictor, so the quickest serves."""
    covariates = [name for name in settings["base"] if X[name].notna().all()]
    model = LandmarkSurvivalPredictor(markers, covariates=covariates, process=CarryForward(), alpha=1.0)
    return model.set_params(horizon=settings["horizon"], cause=settings.get("cause")).fit(X, y)


def warning(model, X, landmark=None):
    """Give the text of the warning for predictions at a landmark, or from every row; "" if there is none."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.predict(X) if landmark is None else model.predict_risk(X, landmark=landmark)
    return "".join(str(own.message) for own in caught if own.category is DataShiftWarning)


def false_alarms(name, rng):
    cohort = load(name)
    X, y, settings = cohort.complete, cohort.y, cohort.settings
    folds, cases, singles = [], [], []
    for train, test in cohort.folds:
        model, new = fit(X.iloc[train], y.iloc[train], settings, settings["markers"]), X.iloc[test]
        had_event = (y["event"].iloc[test] == (settings.get("cause") or 1)).to_numpy()
        for landmark in (None, settings["landmarks"][0], settings["landmarks"][-1]):
            folds.append(warning(model, new, landmark))
            cases.append(warning(model, new[had_event], landmark))
        patients = new.groupby("id")
        singles += [
            warning(model, patients.get_group(i)) for i in rng.permutation(new["id"].unique())[:N_SINGLES]
        ]
    return folds, cases, singles


def detections(name, column, factor, offset, rng):
    """Yield the shares of batches and of single patients that are named, in each direction."""
    cohort = load(name)
    X, y, (train, test) = cohort.complete, cohort.y, cohort.folds[0]
    other = X.assign(**{column: X[column] * factor + offset})
    markers = cohort.settings["markers"][:1] if column == "time" else [column]
    for old, new in ((X, other), (other, X)):
        scale = factor if column == "time" and old is other else 1
        outcomes = y.assign(**{y.columns[1]: y.iloc[:, 1] * scale})
        settings = cohort.settings | {"horizon": cohort.settings["horizon"] * scale}
        model, new = fit(old.iloc[train], outcomes.iloc[train], settings, markers), new.iloc[test]
        ids = new.loc[new[column].notna(), "id"].unique()
        for size in (BATCH, 1):
            draws = [new[new["id"].isin(rng.choice(ids, size, replace=False))] for _ in range(N_BATCHES)]
            yield np.mean([repr(column) in warning(model, draw) for draw in draws])


def timings():
    """Print what the check and a landmark for each subject cost, in processor time."""
    X, y = make_hospital(24_000)
    X["as_of"] = np.random.default_rng(0).uniform(3, 7, 24_000)[X["id"]]
    model = fit_linear(X[X["id"] < 1000], y[X["id"] < 1000])
    unchecked = copy.copy(model)
    unchecked._fit_record = replace(model._fit_record, summary=None)
    print("\n| Subjects | Unchecked, ms | With the check | With a landmark each too |\n" + "| --- " * 4 + "|")
    for size, n_rounds in [(1, 300), (30, 300), (1000, 30), (24_000, 5)]:
        table, seconds = X[X["id"] < size], np.zeros((n_rounds, 3))
        for row in seconds:
            for k, (own, landmark) in enumerate([(unchecked, 5), (model, 5), (model, "as_of")]):
                start = time.process_time()
                own.predict_risk(table, landmark=landmark)
                row[k] = time.process_time() - start
        plain, checked, each = np.median(seconds, axis=0)
        print(f"| {size:,} | {1000 * plain:.3g} | ×{checked / plain:.2f} | ×{each / plain:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="print each false alarm")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore")
    print("| Cohort | Held-out folds | Their cases | Single patients |\n| --- | --- | --- | --- |")
    for name in [*_cohorts.names(), "icu2012_a"]:
        found = false_alarms(name, rng)
        print(
            f"| `{name}` |",
            " | ".join(f"{sum(map(bool, own))} of {len(own):,}" for own in found),
            "|",
            flush=True,
        )
        if options.verbose:
            print(
                *sorted({line for own in found for text in own for line in text.splitlines()[1:-1]})[:12],
                sep="\n",
            )
    print(
        "\n| Cohort | Column | Other unit | 30 patients | One patient | 30, the other way | One, the other way |"
    )
    print("| --- " * 7 + "|")
    for name, column, unit, factor, offset in CHANGES:
        shares = " | ".join(f"{share:.0%}" for share in detections(name, column, factor, offset, rng))
        print(f"| `{name}` | `{column}` | {unit} | {shares} |", flush=True)
    timings()


if __name__ == "__main__":
    main()
