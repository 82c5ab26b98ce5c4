"""Take a path, or any library's frame, as a pandas frame of plain columns."""

from collections.abc import Hashable
from io import IOBase
from os import PathLike
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from visitwise._exports.source.files import Source, read_file
from visitwise._exports.source.report import Report
from visitwise._tables.columns import as_frame, get_column


def load(
    table: Any, name: str, encoding: str | None, expected: list[str], report: Report
) -> tuple[Source, list[Hashable]]:
    """Give a table without its columns of lists or records, and the names of those."""
    path, sheet = table if isinstance(table, tuple) and len(table) == 2 else (table, None)
    if isinstance(path, str | PathLike):
        source = read_file(path, sheet, name, encoding, expected, report)
    elif table is None or isinstance(table, pd.Series | IOBase):
        raise TypeError(
            f"{name} must be a DataFrame, such as pandas.read_csv gives, or a path; got {type(table).__name__}."
        )
    elif isinstance(table, pd.DataFrame | dict):
        source = Source(pd.DataFrame(table) if isinstance(table, dict) else table)
    elif isinstance(wrapped := nw.from_native(table, pass_through=True), nw.DataFrame):
        nested: list[Any] = [column for column, dtype in wrapped.schema.items() if dtype.is_nested()]
        return Source(_convert(wrapped.drop(nested))), nested
    else:
        source = Source(as_frame(table) if len(table) else pd.DataFrame())
    frame = source.frame
    if isinstance(frame.columns, pd.MultiIndex):
        raise ValueError(f"{name} has a header of several rows. Give each column one name.")
    plain = [not _is_nested(column) for _, column in frame.items()]
    nested = [column for column, keep in zip(frame.columns, plain, strict=True) if not keep]
    return source._replace(frame=frame.loc[:, plain] if nested else frame), nested


def fetch_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Give the columns as the estimators would fetch them, named by position."""
    repeated = frame.columns.duplicated(keep=False) | frame.columns.isna()
    columns = [frame.iloc[:, j] if repeated[j] else get_column(frame, name) for j, name in enumerate(frame)]
    return pd.DataFrame(dict(enumerate(columns)), index=frame.index, copy=False)


def _convert(wrapped: Any) -> pd.DataFrame:
    if len(wrapped) == 0:
        return pd.DataFrame(columns=wrapped.columns)
    return fetch_columns(as_frame(wrapped.to_native())).set_axis(wrapped.columns, axis=1)


def _is_nested(column: pd.Series) -> bool:
    if column.dtype != object:
        return column.dtype.type in (list, dict)
    mixed = pd.api.types.infer_dtype(column, skipna=True).startswith(("mixed", "unknown"))
    return mixed and not all(isinstance(cell, Hashable) for cell in column)
