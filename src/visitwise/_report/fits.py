"""Fit each model on the same folds, and keep its risks, what it was, and its warnings."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from visitwise._numerics.arrays import FloatArray, scattered_sample
from visitwise._numerics.compiled.workers import collect_warnings
from visitwise._report.last_values import Inputs
from visitwise._report.model import chosen_settings
from visitwise._report.states import predict_paths
from visitwise._report.study import Study
from visitwise._tables.rows import take_rows
from visitwise.metrics._importance import landmark_permutation_importance
from visitwise.model_selection._out_of_fold import Split, map_folds, risks_at
from visitwise.survival._prediction.predictor import Keys, Predictor

SEED = 0
_PERMUTATIONS = 5  # over all folds
# Importance costs about rows × columns² × landmarks. Past this much it is measured on a sample of the subjects.
_MOST_WORK, _FEWEST_SUBJECTS = 3e7, 1000


class Fold(NamedTuple):
    """What one fitted model leaves. Only the main model's folds have more than `risks`."""

    risks: pd.DataFrame
    inputs: Inputs | None = None
    chosen: dict[str, str] | None = None
    importance: pd.Series | None = None
    paths: Any = None  # as from `predict_paths`


@dataclass(frozen=True)
class Examination:
    """What is asked of a fitted model, on subjects that it has not seen. It travels to the workers."""

    landmarks: FloatArray
    horizon: float
    keys: Keys
    weights: pd.Series | None
    n_folds: int

    @classmethod
    def of(cls, study: Study, n_folds: int) -> "Examination":
        """Take the study's windows and weights."""
        cohort = study.cohort
        weights = None if cohort.weights is None else pd.Series(cohort.weights, index=cohort.table.ids)
        return cls(study.landmarks, study.evaluator.horizon, study.keys, weights, n_folds)

    def risks(self, model: Any, X: Any, y: Any) -> Fold:
        """Predict."""
        return Fold(risks_at(model, X, y, landmarks=self.landmarks, horizon=self.horizon, keys=self.keys))

    def everything(self, model: Any, X: Any, y: Any) -> Fold:
        """Predict, and describe the model."""
        inputs = Inputs.of(Predictor.unwrap(model), X, self.keys)
        importance = None
        if not inputs.has_coefficients:
            importance = self._importance(model, X, y, inputs.of_user)
        paths = predict_paths(model, X, y, self.landmarks, self.horizon, self.keys)
        return Fold(self.risks(model, X, y).risks, inputs, chosen_settings(model), importance, paths)

    def _importance(self, model: Any, X: Any, y: Any, columns: list[Hashable]) -> pd.Series | None:
        table = Predictor.unwrap(model).read(X, y, self.keys).table
        n_repeats = -(-_PERMUTATIONS // self.n_folds)
        work = table.n_rows * max(len(columns), 1) ** 2 * len(self.landmarks) * n_repeats * self.n_folds
        size = int(max(table.n_subjects * _MOST_WORK / work, _FEWEST_SUBJECTS / self.n_folds))
        subject = table.subject[table.user_rows]
        rows = np.flatnonzero(np.isin(subject, scattered_sample(table.n_subjects, size)))
        weights = None if self.weights is None else self.weights.loc[table.ids].to_numpy()[subject[rows]]
        # The predictions' own warnings are known by now, and a small fold may have no score.
        with collect_warnings():
            try:
                found = landmark_permutation_importance(
                    model,
                    take_rows(X, rows),
                    take_rows(y, rows),
                    landmarks=self.landmarks,
                    horizon=self.horizon,
                    columns=columns,
                    n_repeats=n_repeats,
                    random_state=SEED,
                    sample_weight=weights,
                    id_col=self.keys[0],
                    time_col=self.keys[1],
                )
            except ValueError:
                return None
        return found["importance"]


@dataclass(frozen=True)
class Fitter:
    """Runs the fits of one study. `warnings` gathers theirs, each with its model's name."""

    study: Study
    n_jobs: int | None
    new_bar: Callable[[Any, int], Callable[[int], None]]
    warnings: list[tuple[Any, Warning]]

    def folds(
        self, name: Any, estimator: Any, splits: list[Split] | None, *, main: bool = False
    ) -> list[Fold]:
        """Fit and examine a model on each fold; without `splits`, examine the fitted model on everyone."""
        study, n_folds = self.study, len(splits) if splits else 1
        examination = Examination.of(study, n_folds)
        use, advance = examination.everything if main else examination.risks, self.new_bar(name, n_folds)
        with self.noting(name):
            if splits is None:
                folds = [use(estimator, study.cohort.X, study.y)]
            else:
                options = {"params": self._params(estimator), "n_jobs": self.n_jobs, "on_progress": advance}
                folds = list(map_folds(use, estimator, study.cohort.X, study.y, splits, **options))  # type: ignore[arg-type]
        advance(n_folds)
        return folds

    def pooled(self, folds: list[Fold]) -> pd.DataFrame:
        """Put the folds' risks together, as `cross_val_predict_risk` does."""
        return pd.concat([fold.risks for fold in folds]).reindex(self.study.cohort.table.ids)

    def on_everyone(self, name: Any, estimator: Any) -> Any:
        """Fit a clone to all subjects."""
        advance = self.new_bar(f"{name}, on all subjects", 1)
        with self.noting(name):
            model = clone(estimator).fit(self.study.cohort.X, self.study.y, **self._params(estimator))
        advance(1)
        return model

    @contextmanager
    def noting(self, name: Any) -> Iterator[None]:
        """Gather some work's warnings under a model's name."""
        with collect_warnings() as caught:
            yield
        self.warnings.extend((name, warning) for warning in caught)

    def _params(self, estimator: Any) -> dict[str, Any]:
        """Address the weights to the predictor inside any Pipelines and searches."""
        if self.study.sample_weight is None:
            return {}
        path = ""
        while not get_config()["enable_metadata_routing"]:
            if isinstance(estimator, Pipeline):
                step, estimator = estimator.steps[-1]
                path += f"{step}__"
            elif hasattr(estimator, "refit"):
                estimator = estimator.estimator
            else:
                break
        return {f"{path}sample_weight": self.study.sample_weight}


@contextmanager
def progress_bars(verbose: int) -> Iterator[Callable[[Any, int], Callable[[int], None]]]:
    """Give a function that adds a bar of some length, and returns the function that moves it."""
    if not verbose:
        yield lambda name, length: lambda done: None
        return
    try:
        from rich import console, progress
    except ImportError as error:
        raise ImportError("verbose=1 needs rich: install it, or visitwise's 'plot' extra.") from error
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bars:

        def new_bar(name: Any, length: int) -> Callable[[int], None]:
            task = bars.add_task(str(name), total=length)
            return lambda done: bars.update(task, completed=done)

        yield new_bar
