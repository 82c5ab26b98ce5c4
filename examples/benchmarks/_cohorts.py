"""The real cohorts on which accuracy is judged. They lie in the folder that VISITWISE_COHORTS names."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

ICU_COVARIATES = ["Age", "Gender", "Height", "ICUType"]


class Cohort(NamedTuple):
    """A visit table with its outcomes and folds, and its entry in cohorts.json."""

    X: pd.DataFrame
    y: pd.DataFrame
    fold: np.ndarray
    settings: dict

    @property
    def folds(self):
        return [
            (np.flatnonzero(self.fold != k), np.flatnonzero(self.fold == k)) for k in np.unique(self.fold)
        ]

    @property
    def complete(self):
        """X with medians or the commonest labels for missing covariates, for the models that take none."""
        base = self.X[self.settings["base"]]
        commonest = {name: own.mode()[0] for name, own in base.items()}
        return self.X.fillna(commonest | base.median(numeric_only=True).to_dict())


def path(name):
    found = Path(os.environ.get("VISITWISE_COHORTS", "")) / name
    if not found.is_file():
        raise FileNotFoundError(f"{name} is not in the folder that VISITWISE_COHORTS names")
    return found


def names():
    return list(json.loads(path("cohorts.json").read_text()))


def load(name):
    table = pd.read_csv(path(f"{name}.csv.gz"))
    X = table.drop(columns=["event", "event_time", "fold"], errors="ignore")
    if name.startswith("icu"):
        X["ICUType"] = X["ICUType"].astype("category")
        markers = [column for column in X if column not in ["id", "time", "MechVent", *ICU_COVARIATES]]
        settings = {"markers": markers, "base": ["Age"], "landmarks": [48], "horizon": 7200, "cause": 1}
    else:
        settings = json.loads(path("cohorts.json").read_text())[name]
    fold = table["fold"] if "fold" in table else table["id"].rank(method="dense") % 5
    return Cohort(X, table[["event", "event_time"]], fold.to_numpy(), settings)
