"""A polars or Arrow table, seen as the pandas frame that holds the same data."""

import re
import sys
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

# Arrow stores an unnamed pandas index under such a name. It is no column of the user's.
_STORED_INDEX = re.compile(r"__index_level_\d+__")


class FrameView:
    """Stands in for a pandas frame, and converts a column only when it is asked for.

    It has `columns`, `index`, `attrs`, `shape`, a length, ``view[name]``, `take`, `assign`, and `iloc` with an array
    of rows. Any other use converts all the columns, and gives what pandas gives.
    """

    def __init__(
        self, names: Sequence[Hashable], readers: Sequence[Callable[[], Any]], index: pd.Index
    ) -> None:
        self.columns = pd.Index(names)
        self.index = index
        self.shape = len(index), len(names)
        self.attrs: dict[str, Any] = {}
        self._readers = list(readers)
        self._read: dict[int, pd.Series] = {}

    @classmethod
    def of(cls, X: Any) -> "FrameView | None":
        """View an eager table of any library; None if X is no such table."""
        if is_arrow(X, "Table", "RecordBatch"):  # narwhals takes neither a batch nor a repeated name
            pairs = list(zip(X.column_names, X.columns, strict=True))
        elif isinstance(wrapped := nw.from_native(X, pass_through=True), nw.DataFrame):
            pairs = [(column.name, column.to_native()) for column in wrapped.iter_columns()]
        else:
            return None
        pairs = [(name, column) for name, column in pairs if not _STORED_INDEX.fullmatch(str(name))]
        readers = [partial(to_series, column, name) for name, column in pairs]
        return cls([name for name, _ in pairs], readers, pd.RangeIndex(len(X)))

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Any:
        return iter(self.columns)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and isinstance(position := self.columns.get_loc(key), int):
            return self._column(position)
        return self.to_pandas()[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(pd.DataFrame, name):
            raise AttributeError(name)
        return getattr(self.to_pandas(), name)

    @property
    def iloc(self) -> "_Positions":
        """Select by position. An array of rows converts nothing."""
        return _Positions(self)

    def take(self, rows: Any) -> "FrameView":
        """View the rows at some positions."""
        readers = [partial(self._column_at, j, rows) for j in range(self.shape[1])]
        return self._like(list(self.columns), readers, self.index.take(rows))

    def assign(self, **columns: Any) -> "FrameView":
        """View the table with some columns added or replaced."""
        readers = {name: partial(self.__getitem__, name) for name in self.columns}
        readers |= {
            name: partial(pd.Series, values, self.index, name=name) for name, values in columns.items()
        }
        return self._like(list(readers), list(readers.values()), self.index)

    def to_pandas(self) -> pd.DataFrame:
        """Convert every column."""
        frame = pd.DataFrame({j: self._column(j) for j in range(self.shape[1])}, index=self.index)
        frame.columns, frame.attrs = self.columns, self.attrs
        return frame

    def _column(self, position: int) -> pd.Series:
        if position not in self._read:
            self._read[position] = self._readers[position]()
        return self._read[position]

    def _column_at(self, position: int, rows: Any) -> pd.Series:
        return self._column(position).take(rows)

    def _like(self, *parts: Any) -> "FrameView":
        view = FrameView(*parts)
        view.attrs = dict(self.attrs)
        return view


class _Positions:
    def __init__(self, view: FrameView) -> None:
        self.view = view

    def __getitem__(self, key: Any) -> Any:
        is_rows = isinstance(key, np.ndarray) and key.dtype.kind in "iu"
        return self.view.take(key) if is_rows else self.view.to_pandas().iloc[key]


def is_arrow(value: Any, *classes: str) -> bool:
    """Whether a value is of one of pyarrow's classes. pyarrow is optional, and has been imported if it is."""
    return isinstance(value, tuple(getattr(sys.modules.get("pyarrow"), name, ()) for name in classes))


def to_series(column: Any, name: Hashable = None) -> pd.Series:
    """Convert another library's column, with its gaps, zone, levels and their order, and every digit of an integer."""
    try:
        if is_arrow(column, "Array", "ChunkedArray"):
            return _from_arrow(column).rename(name)
        series = nw.from_native(column, series_only=True)
        converted = _from_polars(series) if series.implementation.is_polars() else series.to_pandas()
        return converted.reset_index(drop=True).rename(series.name)
    except (ValueError, OverflowError, KeyError, NotImplementedError) as error:
        raise ValueError(
            f"Column {name!r} has no pandas form ({error}). Cast it to numbers, text or dates, or drop it."
        ) from error


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa  # type: ignore[import-untyped]
    import pyarrow.compute as pc  # type: ignore[import-untyped]

    if pa.types.is_dictionary(column.type):
        return pd.Series(_from_dictionary(column))
    if pa.types.is_run_end_encoded(column.type):
        return _from_arrow(pc.run_end_decode(column))
    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        filled = column.fill_null(pa.scalar(0).cast(column.type))
        return _with_gaps(np.asarray(filled), np.asarray(column.is_null()))
    return column.to_pandas(date_as_object=False)


def _from_dictionary(column: Any) -> pd.Categorical:
    """Join the chunks' levels in order. pyarrow's own conversion refuses a null or a repeat among the levels."""
    chunks = getattr(column, "chunks", None) or [
        column.combine_chunks() if hasattr(column, "chunks") else column
    ]
    labels = [_from_arrow(chunk.dictionary) for chunk in chunks]
    codes, levels = pd.factorize(pd.concat(labels))
    starts = np.cumsum([0, *map(len, labels)])
    parts = [
        np.append(codes[start:stop], -1)[np.asarray(chunk.indices.cast("int64").fill_null(-1))]
        for chunk, start, stop in zip(chunks, starts, starts[1:], strict=False)
    ]
    return pd.Categorical.from_codes(np.concatenate(parts), levels, ordered=column.type.ordered)


def _from_polars(series: Any) -> pd.Series:
    """Convert by way of NumPy, since polars' own conversion needs pyarrow."""
    native, dtype = series.to_native(), series.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(native.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:  # its levels have no order of their own
        return pd.Series(pd.Categorical(native.to_list()))
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        return pd.Series(native.to_list(), dtype=object)
    if native.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        return _with_gaps(native.fill_null(strategy="zero").to_numpy(), native.is_null().to_numpy())
    converted = pd.Series(native.to_numpy())
    zone = getattr(dtype, "time_zone", None)
    return converted.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else converted


def _with_gaps(values: Any, missing: Any) -> pd.Series:
    """Hold integers or booleans with gaps as such: floats would round large ids."""
    kind = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(kind(values, missing, copy=True))
