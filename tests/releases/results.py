"""Ask a fitted model for all that it can give, as plain arrays, and compare two such records."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import visitwise as vw

# How the solver got there is no result.
NOT_RESULTS = {"n_iter_", "refit_time_"}


def questions(model, X, y):
    """Give the calls that suit a model, by name."""
    if isinstance(model, Pipeline | GridSearchCV):
        return {
            "predict": lambda: model.predict(X),
            "score": lambda: model.score(X, y),
            "predict_risk": lambda: vw.predict_risk(model, X, landmark=3, y=y),
            "cv_results_": lambda: getattr(model, "cv_results_", {}).get("mean_test_score"),
        }
    few, times = X[:40], [0.5, 1, 2, 3]
    calls = {
        "predict": (X,),
        "score": (X, y),
        "summary": (),
        "weights": (X, y),
        "transform": (X,),
        "predict_linear": (X,),
        "predict_covariance": (X,),
        "predict_waiting_time": (X,),
        "auxiliary_summary": (),
        "baseline_mean": (),
        "trend": ([10, 100, 200],),
        "forecast": (few, times),
        "residuals": (X,) if isinstance(model, vw.TrajectoryModel) else (X, y),
    }
    if isinstance(model, vw.VisitIntensityModel):
        calls["predict"] = (X, y)
    if getattr(model, "survival_formula", None):
        calls["survival_summary"] = ()
    if np.ndim(y) == 2:
        calls["correlation_summary"] = ()
    if not hasattr(model, "covariance_"):
        del calls["summary"]
    options = {name: {} for name in calls}
    if "summary" in calls:
        calls["wald_test"], options["wald_test"] = (model.terms_[0],), {}
    for name in ("survival", "cumulative_hazard", "cumulative_incidence"):
        calls[f"predict_{name}_function"], options[f"predict_{name}_function"] = (few, True), {"times": times}
    calls["predict_risk"], options["predict_risk"] = (X,), {"landmark": 3, "y": y}
    calls["predict_interval"], options["predict_interval"] = (few,), {"landmark": 1, "times": times}
    for name in ("explain", "predict_restricted_mean", "predict_states"):
        calls[name], options[name] = (few,), {"landmark": 1}
    if (
        isinstance(model, vw.LandmarkSurvivalPredictor) and model.method != "joint"
    ):  # a visit model's is random
        calls["check_fit"], options["check_fit"] = (X, y), {}
    found = {
        name: lambda name=name: getattr(model, name)(*calls[name], **options[name])
        for name in calls
        if hasattr(model, name)
    }
    if hasattr(model, "landmark_factors_"):
        found["landmark_factors_"] = lambda: model.landmark_factors_
    if getattr(getattr(model, "estimator_", model), "method", "") in (
        "expected-hazard",
        "partial-likelihood",
    ):
        found["along_visits"] = lambda: model.predict_risk(X, landmark=3, along_visits=True)
    return found


def ask(model, X, y):
    """Give a fitted model's answers and public attributes."""
    answers = {name: call() for name, call in questions(model, X, y).items()}
    return flatten(answers | attributes(model))


def attributes(model):
    names = [name for name in vars(model) if name.endswith("_") and not name.startswith("_")]
    return {name: getattr(model, name) for name in names if name not in NOT_RESULTS | {"cv_results_"}}


def flatten(value, path=""):
    """Turn nested results into arrays, by path."""
    if type(value).__module__.startswith("visitwise") and hasattr(value, "__dict__"):
        value = attributes(value)
    elif isinstance(value, pd.DataFrame):
        if {"z", "se"} <= set(
            value
        ):  # at a correlation of 1 the standard error is rounding error, or 0, and so z is too
            value = value.assign(**value[["z", "p_value"]].where(value["se"] > 1e-6 * value["coef"].abs()))
        value = {"index": value.index, **{f"[{name}]": column.to_numpy() for name, column in value.items()}}
    elif isinstance(value, pd.Series):
        value = {"index": value.index, "values": value.to_numpy()}
    elif isinstance(value, tuple):
        value = dict(enumerate(value))
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        return {k: v for name, part in value.items() for k, v in flatten(part, f"{path} {name}").items()}
    if (
        hasattr(value, "fit")
        or callable(value)
        or (isinstance(value, list) and value and hasattr(value[0], "fit"))
    ):
        return {}  # another library's objects count through the predictions
    array = np.asarray(value)
    return {
        path.strip(): array.astype(float) if array.dtype.kind in "biuf" else np.vectorize(str, "O")(array)
    }


def differences(released, today, tolerance):
    """Describe each released result that today's lacks or that differs by more than a share of its size."""
    found = []
    for path, old in released.items():
        new = today.get(path)
        if new is None or new.shape != old.shape or new.dtype != old.dtype:
            found.append(f"{path} is missing, or of another shape or kind")
        elif old.dtype != float:
            found += [f"{path} has other labels"] * (not np.array_equal(new, old))
        else:
            size = np.abs(old[np.isfinite(old)]).max(initial=0)
            if not np.allclose(new, old, rtol=0, atol=tolerance * size, equal_nan=True):
                found.append(
                    f"{path} differs by {np.nanmax(np.abs(new - old)):.3g}, where its size is {size:.3g}"
                )
    return found
