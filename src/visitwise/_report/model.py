"""A model in words and tables: its settings, a search's choices, its coefficients and its baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from sklearn.pipeline import Pipeline

from visitwise._base.unwrap import innermost, unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise.survival.linear._predictor import LandmarkSurvivalPredictor
from visitwise.survival.states._predictor import MultiStatePredictor

_LONGEST_LIST = 200


def written(value: Any) -> str:
    """Write a setting as code, without what may hold rows, such as given folds, or the place of an object in memory."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        given = ", ".join(f"{name}={text}" for name, text in settings_of(value).items())
        return f"{type(value).__name__}({given})"
    if isinstance(value, dict) and len(value) <= _LONGEST_LIST:
        return "{" + ", ".join(f"{written(key)}: {written(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index) and len(value) <= _LONGEST_LIST:
        return "[" + ", ".join(map(written, value)) + "]"
    text = getattr(value, "__name__", None) or repr(value.item() if isinstance(value, np.generic) else value)
    is_plain = isinstance(value, str) or not (
        hasattr(value, "__len__") or "array(" in text or " at 0x" in text
    )
    return text if is_plain else type(value).__name__


def settings_of(estimator: Any) -> dict[str, str]:
    """Write an estimator's arguments, but for those that are None or that change no result."""
    return {
        name: folds_in_words(value) if name == "cv" else written(value)
        for name, value in estimator.get_params(deep=False).items()
        if value is not None and name not in ("memory", "n_jobs", "pre_dispatch", "verbose")
    }


def folds_in_words(cv: Any) -> str:
    """Write a number of folds or a splitter, and no list of rows."""
    return written(cv) if np.isscalar(cv) or hasattr(cv, "split") else "given rows"


def chosen_settings(model: Any) -> dict[str, str]:
    """Give what the searches in a fitted model chose."""
    if isinstance(model, Pipeline):
        return chosen_settings(model.steps[-1][1])
    if not hasattr(model, "best_params_"):
        return {}
    own = {name: written(value) for name, value in model.best_params_.items()}
    return own | chosen_settings(model.best_estimator_)


@dataclass(frozen=True)
class Description:
    """What the page says of the model. `coefficients` go by the words for their hazard; `baseline` has times across."""

    kind: str
    settings: dict[str, str]
    coefficients: dict[str, pd.DataFrame]
    baseline: pd.DataFrame | None = None
    from_landmark: bool = True

    @classmethod
    def of(cls, estimator: Any, fitted: Any, landmarks: FloatArray, horizon: float) -> "Description":
        """Describe an estimator as it was given, and its fit to all subjects if there is one."""
        final, settings = innermost(estimator), {}
        if hasattr(final, "get_params"):
            settings = settings_of(final)
        if final is not estimator:
            settings["as a whole"] = written(estimator)
        model = None if fitted is None else unwrap(fitted).final
        if isinstance(model, MultiStatePredictor):
            rates = model.summary(exponentiate=True).groupby(["from", "to"], sort=False)
            by_rate = {f" from {a} to {b}": own.droplevel([0, 1]) for (a, b), own in rates}
            return cls(type(final).__name__, settings, by_rate)
        if not isinstance(model, LandmarkSurvivalPredictor):
            return cls(type(final).__name__, settings, {})

        record, hazard = model._fitted()
        coefficients = {
            f" for the event of code {cause}" * (len(record.causes) > 1): model.summary(
                exponentiate=True, cause=cause
            )
            for cause in record.causes.tolist()
        }
        # Its steps are at subjects' own event times, so it is given at round ones.
        times = (
            horizon * np.arange(1, 5) / 4 if hazard.stacked else np.union1d(landmarks, landmarks + horizon)
        )
        try:
            curves = model.baseline_hazard().groupby(["cause", "stratum"], sort=False)
        except ValueError:  # it is no number where the terms are 0
            return cls(type(final).__name__, settings, coefficients)
        rows = {key: _baseline_at(own, times, steps=model.method != "joint") for key, own in curves}
        baseline = pd.DataFrame(rows.values(), index=pd.Index(list(rows), tupleize_cols=False), columns=times)
        return cls(type(final).__name__, settings, coefficients, baseline, hazard.stacked)


def _baseline_at(curve: pd.DataFrame, times: FloatArray, *, steps: bool) -> FloatArray:
    time, values = curve["time"].to_numpy(), curve["cumulative_hazard"].to_numpy()
    if steps:
        return np.r_[0.0, values][np.searchsorted(time, times * (1 + 1e-12), "right")]
    return make_interp_spline(time, values, k=1)(np.maximum(times, time[0]))
