"""Take rows or replace columns of a user's table without changing its kind, which a Pipeline's steps were fitted on."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise._tables.columns import as_frame


def take_rows(X: Any, rows: IntArray, sources: Mapping[Hashable, IntArray] | None = None) -> Any:
    """Copy the rows at some positions. The columns in `sources` get their values from other positions."""
    sources = sources or {}
    if isinstance(X, pd.DataFrame):
        taken = X.take(rows)
        for name, source in sources.items():
            taken[name] = X[name].take(source).set_axis(taken.index)
        return taken
    if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        columns = [frame.get_column(str(name))[source] for name, source in sources.items()]
        return frame[rows].with_columns(columns).to_native()
    array = X if isinstance(X, np.ndarray) else as_frame(X).to_numpy()
    taken = array[rows]
    for name, source in sources.items():
        column: Any = name if array.dtype.names else (slice(None), name)
        taken[column] = array[column][source]
    return taken


def with_columns(X: Any, frame: pd.DataFrame, columns: Mapping[Hashable, Any]) -> Any:
    """Copy X, whose view as pandas is `frame`, with new values in some columns."""
    if not isinstance(X, pd.DataFrame) and isinstance(
        other := nw.from_native(X, pass_through=True), nw.DataFrame
    ):
        backend = other.implementation
        new = [nw.new_series(str(name), values, backend=backend) for name, values in columns.items()]
        return other.with_columns(new).to_native()
    result = frame.copy()
    for name, values in columns.items():
        result[name] = values
    return result if hasattr(X, "columns") else result.to_numpy()
