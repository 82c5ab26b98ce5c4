"""Take rows of a user's table without changing its kind, which a Pipeline's steps were fitted on."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise.tables.columns import as_frame


def take_rows(X: Any, rows: IntArray, sources: Mapping[Hashable, IntArray] | None = None) -> Any:
    """Copy the rows at some positions. The columns in `sources` get their values from other positions."""
    sources = sources or {}
    if isinstance(X, pd.DataFrame):
        taken = X.take(rows)
        for name, source in sources.items():
            taken[name] = X[name].take(source).set_axis(taken.index)
        return taken
    if hasattr(X, "get_columns"):
        return X[rows].with_columns([X[name].gather(source) for name, source in sources.items()])
    array = X if isinstance(X, np.ndarray) else as_frame(X).to_numpy()
    taken = array[rows]
    for name, source in sources.items():
        column: Any = name if array.dtype.names else (slice(None), name)
        taken[column] = array[column][source]
    return taken
