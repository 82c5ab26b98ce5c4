"""Risks for a Dask frame, one partition at a time."""

import operator
import sys
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.compiled.workers import Task, bring_home
from visitwise._tables import messages
from visitwise._tables.columns import FROM_DASK, read_ids
from visitwise.survival._shift.problems import DataShiftWarning


def is_dask_frame(X: Any) -> bool:
    """Whether X is a Dask frame. Dask is an extra, and has been imported if it is."""
    return isinstance(X, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def risks_by_partition(
    predict: Callable[[pd.DataFrame], pd.Series], X: Any, y: Any, id_col: Hashable
) -> pd.Series:
    """Apply `predict` to each partition, and gather the risks. No subject may have rows in two."""
    import dask

    if y is not None:
        raise ValueError(
            "A Dask frame takes no y. Keep the rows of those at risk in X, or select them from the risks."
        )
    # Delayed by itself, the model travels once, and not with each partition.
    task = dask.delayed(Task(partial(_of_partition, predict, id_col)))
    outcomes = dask.compute(*(dask.delayed(operator.call)(task, part) for part in X.to_delayed()))
    caught: list[Warning] = []
    results = [result for result in bring_home(outcomes, caught.append) if result is not None]
    # Each partition has compared its own subjects with training. The fullest account stands for all.
    shifts = [warning for warning in caught if isinstance(warning, DataShiftWarning)]
    for warning in caught:
        if warning not in shifts or warning is max(shifts, key=lambda own: len(str(own))):
            messages.warn(warning)
    if not results:
        raise ValueError("X has no rows. Give one row per visit.")
    ids = pd.Index(np.concatenate([own for own, _ in results]))
    if not ids.is_unique:
        raise ValueError(
            f"The rows of {messages.subjects(ids[ids.duplicated()])} lie in several partitions, each of which would "
            f"see only a part of their history. Give X.shuffle({id_col!r}), which brings each subject's rows together."
        )
    return pd.concat([risk for _, risk in results if len(risk)] or [results[0][1]]).sort_index()


def computed(X: Any, id_col: Hashable) -> pd.DataFrame:
    """Load a whole Dask frame."""
    return _as_partition(X.compute(), id_col)


def _as_partition(part: pd.DataFrame, id_col: Hashable) -> pd.DataFrame:
    part = (
        part.reset_index()
        if id_col not in part.columns and part.index.name == id_col
        else part.copy(deep=False)
    )
    part.attrs[FROM_DASK] = True
    return part


def _of_partition(predict: Callable[[pd.DataFrame], pd.Series], id_col: Hashable, part: pd.DataFrame) -> Any:
    if len(part) == 0:
        return None
    part = _as_partition(part, id_col)
    return read_ids(part, id_col)[1].to_numpy(), predict(part)
