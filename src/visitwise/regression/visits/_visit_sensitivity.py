"""See how much the estimates depend on the assumption that the record explains the visits."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from visitwise.regression._sensitivity import copy_for_refits, stack_summaries
from visitwise.regression.visits._intensity_glm import IntensityWeightedGLM
from visitwise.regression.visits._tilt import read_tilt


def visit_sensitivity(
    estimator: Any, X: Any, y: Any, *, tilts: Iterable[float], level: float = 0.95
) -> pd.DataFrame:
    """Refit an `IntensityWeightedGLM` with each of some values of `outcome_tilt`.

    Parameters
    ----------
    estimator : IntensityWeightedGLM
        Fitted or not; it is left as it is. A Pipeline that ends in one, or a fitted search, does as well.
    X, y : DataFrame and array-like
        The visit table and the outcome.
    tilts : iterable of float
        Log rate ratios of a visit for each unit of the present outcome. They replace the estimator's own. If
        an outcome that is higher by d may at most double the rate of visits, go from 0 to ``log(2) / d``.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    DataFrame
        The rows of `summary`, indexed by ``tilt`` and ``term``.

    Examples
    --------
    The more that high concentrations prompt a measurement, the lower the true mean.

    >>> from visitwise import IntensityWeightedGLM, visit_sensitivity
    >>> from visitwise.datasets import load_phenobarb
    >>> X, y = load_phenobarb(return_X_y=True)
    >>> table = visit_sensitivity(IntensityWeightedGLM("1"), X, y, tilts=[-0.05, 0, 0.05])
    >>> table["coef"].is_monotonic_decreasing
    True
    """
    tilts = [read_tilt(tilt, "Each of tilts") for tilt in tilts] if isinstance(tilts, Iterable) else []
    if not tilts:
        raise ValueError("tilts must be a list of numbers, such as [-0.1, 0, 0.1].")
    model, X = copy_for_refits(estimator, IntensityWeightedGLM, X, y)
    return stack_summaries(lambda tilt: model.set_params(outcome_tilt=tilt).fit(X, y), tilts, "tilt", level)
