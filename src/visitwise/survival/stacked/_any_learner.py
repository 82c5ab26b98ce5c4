"""Training and asking a survival learner, whoever wrote it."""

import inspect
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import LinAlgWarning
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from visitwise._base.learners import comes_from, with_accepted_names
from visitwise._base.unwrap import innermost, unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.scaling import Scaling, independent_columns
from visitwise._tables import messages
from visitwise._tables.outcomes import event_array
from visitwise.survival.stacked._default_learner import SmoothCoxAndForest

# A learner gives whole curves, so it is asked for this many rows at a time.
_ROWS_AT_ONCE = 2000


class Trained(NamedTuple):
    """A fitted learner, and the features that it takes."""

    learner: Any
    columns: list[str]


def train(learner: Any, features: pd.DataFrame, sample: Subdistribution) -> Trained:
    """Train a learner; if collinear features make it fail, train it on the others."""
    target: Any = event_array(sample.event, sample.stop)
    if innermost(learner).fit.__module__.startswith("hazardous."):
        target = pd.DataFrame({"event": sample.event.astype(int), "duration": sample.stop})

    options = {} if (sample.weights == 1).all() else {_weight_argument(learner): sample.weights}

    def fit(columns: list[str]) -> Trained:
        return Trained(
            clone(learner).fit(with_accepted_names(learner, features[columns]), target, **options), columns
        )

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", LinAlgWarning)
            return fit(list(features))
    except (np.linalg.LinAlgError, LinAlgWarning, ValueError):
        standard = Scaling.of(features.to_numpy(), baseline=True).apply(features.to_numpy())
        kept = independent_columns(standard.T @ standard / len(standard), tolerance=1e-10)
        if kept.all():
            raise
    trained = fit(list(features.columns[kept]))
    messages.warn(
        f"{type(learner).__name__} failed on constant or collinear features, so it was fitted without "
        f"{messages.some(features.columns[~kept], 12)}. Give it a penalty to keep them all."
    )
    return trained


def _weight_argument(learner: Any) -> str:
    """Name the argument of ``fit`` by which weights reach the learner inside any Pipelines and searches."""
    final, prefix = innermost(learner), ""
    if not has_fit_parameter(final, "sample_weight"):
        raise ValueError(
            f"{type(final).__name__}.fit takes no sample_weight. Use a learner that does, such as the default or "
            "RandomSurvivalForest, or fit without weights."
        )
    while learner is not final and not get_config()["enable_metadata_routing"]:
        name, learner = learner.steps[-1] if isinstance(learner, Pipeline) else ("", learner.estimator)
        prefix += name and f"{name}__"
    return f"{prefix}sample_weight"


def risks(learner: Any, features: pd.DataFrame, times: FloatArray) -> FloatArray:
    """Give a learner's risks by some times; its curves are flat beyond their ends."""
    if isinstance(learner, SmoothCoxAndForest):
        return learner.risks(features, times)
    parts, features = unwrap(learner), with_accepted_names(learner, features)
    predict = parts.final.predict_survival_function
    gives_arrays = (
        hasattr(parts.final, "unique_times_") and "return_array" in inspect.signature(predict).parameters
    )
    survival = []
    for first in range(0, len(features), _ROWS_AT_ONCE):
        rows = parts.transform(features.iloc[first : first + _ROWS_AT_ONCE])
        if comes_from(learner, "hazardous"):
            # Each time has a prediction of its own, so they are read off a fixed grid and made to fall.
            grid = parts.final.time_grid_
            curves = parts.final.predict_cumulative_incidence(rows, times=grid)[:, 0]
            survival.append(_read_steps(grid, np.minimum.accumulate(curves, axis=1), times))
        elif gives_arrays:
            survival.append(_read_steps(parts.final.unique_times_, predict(rows, return_array=True), times))
        else:
            survival += [
                _read_steps(curve.x, np.atleast_2d(curve(curve.x)), times) for curve in predict(rows)
            ]
    values = np.vstack(survival)
    if np.isnan(values).any():
        raise ValueError(f"{type(parts.final).__name__} predicted NaN. Scale its features, or penalise it.")
    return 1 - np.clip(values, 0, 1)


def _read_steps(steps: FloatArray, values: FloatArray, times: FloatArray) -> FloatArray:
    passed = np.searchsorted(steps, times, side="right")
    return np.where(passed > 0, values[:, passed - 1], 1.0)
