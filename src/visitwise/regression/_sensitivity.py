"""Refit a regressor over the values of something that the data cannot tell."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from visitwise._base.unwrap import unwrap


def copy_for_refits(estimator: Any, kind: type, X: Any, y: Any) -> tuple[Any, Any]:
    """Give an unfitted copy of the final estimator, which must be of some `kind`, and X as it reaches it."""
    steps, final = unwrap(estimator)
    if not isinstance(final, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise TypeError(
            f"estimator must be {article} {kind.__name__}, or a Pipeline or fitted search that ends in one; "
            f"got {type(final).__name__}."
        )
    return clone(final), make_pipeline(*map(clone, steps)).fit_transform(X, y) if steps else X


def stack_summaries(
    refit: Callable[[float], Any], values: Iterable[float], name: str, level: float
) -> pd.DataFrame:
    """Stack the summaries of ``refit(value)`` in the order of the values, under an index level `name`."""
    summaries = {value: refit(value).summary(level=level) for value in sorted(set(map(float, values)))}
    return pd.concat(summaries, names=[name])
