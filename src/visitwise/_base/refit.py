"""What resampling needs of any estimator: a seeded copy, and its coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from visitwise._base.unwrap import unwrap
from visitwise._numerics.arrays import FloatArray
from visitwise._tables.design import INTERCEPT


class Coefficients(NamedTuple):
    """Coefficients by name, and their covariance if the estimator gives one."""

    values: pd.Series
    covariance: FloatArray | None


def draw_seeds(rng: np.random.RandomState, n_seeds: int) -> list[int]:
    """Draw a seed for each task, so that no result depends on where or when it runs."""
    return rng.randint(2**63 - 1, size=n_seeds, dtype=np.int64).tolist()


def seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    """Clone an estimator, and seed every part of it whose ``random_state`` is None."""
    copy = clone(estimator)
    _seed(copy, rng)
    return copy


def _seed(part: Any, rng: np.random.Generator) -> None:
    if isinstance(part, FrozenEstimator | type):
        return
    if isinstance(part, list | tuple | Mapping):
        for member in part.values() if isinstance(part, Mapping) else part:
            _seed(member, rng)
    elif hasattr(part, "get_params"):
        for name, value in sorted(part.get_params().items()):
            if name.split("__")[-1] == "random_state" and value is None:
                part.set_params(**{name: int(rng.integers(2**31 - 1))})
        # get_params does not descend into lists of learners, grids or splitters.
        _seed(part.get_params(deep=False), rng)
    elif (
        hasattr(part, "split") and getattr(part, "shuffle", True) and getattr(part, "random_state", 0) is None
    ):
        part.random_state = int(rng.integers(2**31 - 1))


def final_coefficients(estimator: Any) -> Coefficients | None:
    """Read the final estimator's ``coef_``, if any, with scikit-learn's ``intercept_`` first."""
    final = unwrap(estimator).final
    if not hasattr(final, "coef_"):
        return None
    coef = np.ravel(final.coef_)
    if hasattr(final, "terms_"):
        return Coefficients(pd.Series(coef, index=final.terms_), getattr(final, "covariance_", None))
    names = list(getattr(final, "feature_names_in_", ()))
    values = pd.Series(coef, index=names if len(names) == len(coef) else [f"x{j}" for j in range(len(coef))])
    if np.size(getattr(final, "intercept_", ())) == 1:
        values = pd.concat([pd.Series(np.ravel(final.intercept_), index=[INTERCEPT]), values])
    return Coefficients(values, None)
