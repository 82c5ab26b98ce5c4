"""Under a release's source, fit and save every case with its results: ``python -m releases.record FOLDER``."""

import sys
import warnings
from pathlib import Path

import joblib
from releases import cases
from releases.results import ask, flatten
from releases.surface import surface
from sklearn.base import clone

import visitwise


def record(folder):
    assert Path(visitwise.__file__).is_relative_to(folder), "today's code was imported, not the release's"
    models = {}
    for k, (name, (estimator, X, y)) in enumerate(cases.models().items()):
        fitted = clone(estimator).fit(X, y)
        joblib.dump(fitted, folder / f"{k}.joblib")
        models[name] = (f"{k}.joblib", X, y, ask(fitted, X, y))
    calls = {name: flatten(call()) for name, call in cases.calls().items()}
    joblib.dump({"models": models, "calls": calls, "surface": surface()}, folder / "record.joblib")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]).resolve())
