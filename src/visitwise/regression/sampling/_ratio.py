"""Work out a sampling ratio, and see how much the estimates depend on it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from visitwise._tables.columns import as_frame, as_series
from visitwise._tables.visits import read_visits
from visitwise.regression._formula_regressor import is_positive_number
from visitwise.regression._sensitivity import copy_for_refits, stack_summaries
from visitwise.regression.sampling._sequential_offset import (
    SequentialOffsetRegressor,
    ratio_columns,
    read_ratio,
)

DEFAULT_FACTORS = (1 / 2, 2 / 3, 1.0, 3 / 2, 2.0)


def sampling_ratio_from_counts(n_positive: Any, n_negative: Any, *, prevalence: Any) -> Any:
    """Give P(sampled | z = 1) / P(sampled | z = 0): the sample's odds of z = 1 over the population's.

    Parameters
    ----------
    n_positive, n_negative : float, array-like or Series
        The numbers sampled with z = 1 and with z = 0, one for each stratum. Count subjects if subjects
        were sampled, and visits if visits were.
    prevalence : float, array-like or Series
        The population's share with z = 1 in each stratum. Series and dicts are matched by their keys.

    Returns
    -------
    float, ndarray or Series
        The ratio of each stratum.

    Examples
    --------
    25 of 46 girls and 113 of 209 boys were referred, against 5% and 15% in the population.

    >>> from visitwise import sampling_ratio_from_counts
    >>> sampling_ratio_from_counts([25, 113], [21, 96], prevalence=[0.05, 0.15]).round(1)
    array([22.6,  6.7])
    """
    given = {"n_positive": n_positive, "n_negative": n_negative, "prevalence": prevalence}
    given = {name: pd.Series(value) if isinstance(value, Mapping) else value for name, value in given.items()}
    indexes = [value.index for value in given.values() if isinstance(value, pd.Series)]
    if any(set(index) != set(indexes[0]) for index in indexes):
        raise ValueError(
            "The Series have different strata. Give n_positive, n_negative and prevalence one index."
        )
    numbers = []
    for name, value in given.items():
        aligned = value.reindex(indexes[0]) if isinstance(value, pd.Series) else value
        values = np.asarray(aligned, dtype=float)
        limit, demand = (
            (1, "between 0 and 1, such as 0.05") if name == "prevalence" else (np.inf, "a positive count")
        )
        if not ((values > 0) & (values < limit)).all():
            raise ValueError(f"{name} must be {demand} in every stratum; got {values.tolist()}.")
        numbers.append(values)
    if len({values.shape for values in numbers if values.size > 1}) > 1:
        raise ValueError(
            "n_positive, n_negative and prevalence must each hold one number, or one for each stratum; "
            f"they hold {[values.size for values in numbers]}."
        )
    positive, negative, share = numbers
    ratio = (positive / negative) / (share / (1 - share))
    if indexes:
        return pd.Series(ratio, index=indexes[0], name="sampling_ratio")
    return ratio if ratio.ndim else float(ratio)


def sampling_ratio_sensitivity(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    factors: Iterable[float] = DEFAULT_FACTORS,
    where: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Refit a `SequentialOffsetRegressor` with its sampling ratio multiplied by each of some factors.

    Parameters
    ----------
    estimator : SequentialOffsetRegressor
        Fitted or not; it is left as it is. A Pipeline that ends in one, or a fitted search, does as well.
    X, y : DataFrame and array-like
        The sample.
    factors : iterable of float, default=(1/2, 2/3, 1, 3/2, 2)
        How many times the stated ratio the true one might be.
    where : array-like of bool of shape (n_rows,), optional
        The rows whose ratio is in doubt, such as one stratum's. By default, all.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    DataFrame
        The rows of `summary`, indexed by ``factor`` and ``term``.

    Examples
    --------
    >>> from visitwise import SequentialOffsetRegressor, sampling_ratio_sensitivity
    >>> from visitwise.datasets import make_sampled_subjects
    >>> X, y = make_sampled_subjects(random_state=0)
    >>> model = SequentialOffsetRegressor(
    ...     "x * time", auxiliary_col="z", sampling_ratio="ratio", family="poisson"
    ... )
    >>> table = sampling_ratio_sensitivity(model, X, y, factors=[0.5, 1, 2])
    >>> table["coef"].xs("Intercept", level="term").is_monotonic_decreasing
    True
    """
    factors = list(factors) if isinstance(factors, Iterable) else []
    if not factors or not all(is_positive_number(factor) for factor in factors):
        raise ValueError("factors must be a list of positive numbers, such as [0.5, 1, 2].")
    model, X = copy_for_refits(estimator, SequentialOffsetRegressor, X, y)
    frame = as_frame(X)
    doubted = np.ones(len(frame), dtype=bool) if where is None else as_series(where).to_numpy()
    if doubted.shape != (len(frame),) or pd.api.types.infer_dtype(doubted, skipna=False) != "boolean":
        raise ValueError("where must hold True or False for each row of X, as X['sex'] == 'f' does.")
    if not doubted.any():
        raise ValueError("where marks no row, so no ratio would change. Mark the stratum that is in doubt.")

    columns = ratio_columns(model.sampling_ratio)
    table = read_visits(frame, columns, id_col=model.id_col, time_col=model.time_col)
    stated = read_ratio(table, model.sampling_ratio)[table.user_rows]
    if model.formula is None:  # the stated ratio's column must not become a term
        model.set_params(formula=[column.name for column in model._parse_formulas(frame)[0].columns])
    name = "sampling ratio"
    while name in frame.columns:
        name += "_"
    model.set_params(sampling_ratio=name)

    def refit(factor: float) -> Any:
        return model.fit(frame.assign(**{name: np.where(doubted.astype(bool), factor * stated, stated)}), y)

    return stack_summaries(refit, factors, "factor", level)
