"""Take rows or replace columns of a user's table without changing its kind, which a Pipeline's steps were fitted on."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise._tables.columns import as_frame
from visitwise._tables.frames import FrameView, is_arrow, to_series


def take_rows(X: Any, rows: IntArray, sources: Mapping[Hashable, IntArray] | None = None) -> Any:
    """Copy the rows at some positions. The columns in `sources` get their values from other positions."""
    sources = sources or {}
    if isinstance(X, pd.DataFrame):
        taken = X.take(rows)
        for name, source in sources.items():
            taken[name] = X[name].take(source).set_axis(taken.index)
        return taken
    if isinstance(X, FrameView):
        moved = {str(name): X[name].array.take(source) for name, source in sources.items()}
        return X.take(rows).assign(**moved) if moved else X.take(rows)
    if is_arrow(X, "Table", "RecordBatch"):
        columns = [
            _take_arrow(column, sources.get(name, rows))
            for name, column in zip(X.column_names, X.columns, strict=True)
        ]
        return type(X).from_arrays(columns, schema=X.schema)
    if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        columns = [frame.get_column(str(name))[source] for name, source in sources.items()]
        return frame[rows].with_columns(columns).to_native()
    array = X if isinstance(X, np.ndarray) else as_frame(X).to_numpy()
    taken = array[rows]
    for name, source in sources.items():
        column: Any = name if array.dtype.names else (slice(None), name)
        taken[column] = array[column][source]
    return taken


def _take_arrow(column: Any, rows: IntArray) -> Any:
    try:
        return column.take(rows)
    except (NotImplementedError, ValueError):  # views, runs, and chunks with a null among their levels
        import pyarrow as pa  # type: ignore[import-untyped]

        if pa.types.is_dictionary(column.type):
            return pa.array(to_series(column).take(rows)).cast(column.type)
        values = column.to_pylist()
        return pa.array([values[row] for row in rows], column.type)


def with_columns(X: Any, frame: pd.DataFrame, columns: Mapping[Hashable, Any]) -> Any:
    """Copy X, whose view as pandas is `frame`, with new values in some columns."""
    if is_arrow(X, "Table", "RecordBatch"):
        import pyarrow as pa

        for name, values in columns.items():
            X = X.set_column(X.column_names.index(name), name, pa.array(values))
        return X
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


def without_columns(X: Any, names: list[Hashable]) -> Any:
    """Give any library's frame without some columns."""
    if not names:
        return X
    return (
        X.drop(columns=names)
        if isinstance(X, pd.DataFrame)
        else nw.from_native(X).drop([*map(str, names)]).to_native()
    )
