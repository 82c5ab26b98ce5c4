"""Reach the estimator inside pipelines and searches, which forward none of its own methods."""

from collections.abc import Container, Hashable
from typing import Any, NamedTuple

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted


class Unwrapped(NamedTuple):
    """The innermost estimator, and the transformers that come before it."""

    steps: tuple[Any, ...]
    final: Any

    def transform(self, X: Any) -> Any:
        """Pass X through the steps."""
        for step in self.steps:
            X = step.transform(X)
        return X


def unwrap(estimator: Any, *, fitted: bool = True) -> Unwrapped:
    """Open any nesting of pipelines, searches and frozen estimators. If `fitted`, a search must have kept its best."""
    steps: list[Any] = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            *earlier, estimator = (step for _, step in estimator.steps)
            steps += [step for step in earlier if step is not None and not isinstance(step, str)]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif not (hasattr(estimator, "refit") and hasattr(estimator, "cv")):
            return Unwrapped(tuple(steps), estimator)
        elif fitted:
            check_is_fitted(estimator)
            raise ValueError("The search kept no model to predict with. Fit it with refit=True.")
        else:
            estimator = estimator.estimator


def innermost(estimator: Any) -> Any:
    """Find the estimator inside all that `unwrap` opens, whether or not they are fitted."""
    return unwrap(estimator, fitted=False).final


def own_setting(estimator: Any, name: str, default: Any = None) -> Any:
    """Give a setting of the innermost estimator. A fitted predictor's is the one that it was fitted with."""
    final = innermost(estimator)
    return getattr(getattr(final, "_fit_record", final), name, default)


def own_key_columns(
    estimator: Any, columns: Container[Hashable], id_col: Any, time_col: Any
) -> tuple[Any, Any]:
    """Replace a default key column that the table lacks by the estimator's own."""
    if id_col == "id" and id_col not in columns:
        id_col = own_setting(estimator, "id_col", id_col)
    if time_col == "time" and time_col not in columns:
        time_col = own_setting(estimator, "time_col", time_col)
    return id_col, time_col
