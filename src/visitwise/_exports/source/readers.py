"""Read the formats that store each column's type: Parquet, Stata and SAS."""

import importlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from visitwise._exports.source.report import Report
from visitwise._tables import messages


def import_reader(module: str, kind: str, table: str) -> Any:
    """Import an optional reader, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{table} is {kind} file, and reading it needs {module.split('.')[0]}. Install the readers with "
            "pip install 'visitwise[files]', or give a frame."
        ) from error


@contextmanager
def reading(kind: str, table: str) -> Iterator[None]:
    """Name the table in whatever error another library's reader raises."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{table} starts as {kind} file, but could not be read as one: {str(error).strip().rstrip('.')}. "
            "Export it again, whole and without a password, or save it as CSV."
        ) from error


def read_parquet(data: bytes, table: str) -> pd.DataFrame:
    """Read one Parquet file."""
    with reading("a Parquet", table):
        return pd.read_parquet(io.BytesIO(data))


def read_parquet_folder(path: Path, table: str, report: Report) -> pd.DataFrame:
    """Join the files of a folder. pyarrow alone would force the first file's columns and types on them all."""
    if not any(map(_starts_as_parquet, path.rglob("*"))):
        raise ValueError(f"{table} is a folder without Parquet files: {str(path)!r}. Name the file itself.")
    path = path.resolve()
    dataset = import_reader("pyarrow.dataset", "a Parquet", table)
    with reading("a Parquet", table):
        files = list(dataset.dataset(path, format="parquet", partitioning="hive").get_fragments())
        if all(file.physical_schema.equals(files[0].physical_schema) for file in files):
            return pd.read_parquet(path)
        parts = {}
        folders: dict[str, str] = {}  # the columns that names such as year=2024 give
        for file in files:
            part = pd.read_parquet(io.BytesIO(Path(file.path).read_bytes()))
            part = part.reset_index([name for name in part.index.names if name and name not in part.columns])
            keys = dataset.get_partition_keys(file.partition_expression)
            folders |= dict.fromkeys(keys, "category")
            parts[str(Path(file.path).relative_to(path))] = part.assign(**keys)
    names = dict.fromkeys(name for part in parts.values() for name in part)
    for name in names:
        if lacking := [file for file, part in parts.items() if name not in part]:
            report.add(
                table, "noted", f"column {name!r} is not in {messages.some(lacking)}, and is empty there"
            )
    columns = {name: _join_column(name, list(parts.values()), table, report) for name in names}
    return pd.DataFrame(columns).astype(folders)


def _starts_as_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _join_column(name: str, parts: list[pd.DataFrame], table: str, report: Report) -> pd.Series:
    """Join one column of several files. Where their types differ, each cell keeps its own."""
    starts = pd.Series([0, *map(len, parts)]).cumsum().tolist()
    pieces = [
        part[name].set_axis(range(start, start + len(part)))
        for start, part in zip(starts, parts, strict=False)
        if name in part and part[name].notna().any()
    ]
    if any(piece.dtype != pieces[0].dtype for piece in pieces):
        if not all(piece.dtype.kind in "iu" or piece.dtype == float for piece in pieces):
            types = messages.some(dict.fromkeys(str(piece.dtype) for piece in pieces))
            report.add(
                table, "noted", f"column {name!r} has different types or levels in different files: {types}"
            )
        pieces = [piece.astype(object) for piece in pieces]
    joined = pd.concat(pieces).infer_objects() if pieces else pd.Series([], dtype=float)
    return joined.reindex(range(starts[-1]))


def read_stata(data: bytes, table: str) -> pd.DataFrame:
    """Read a Stata file, with its value labels in place of their codes."""
    with reading("a Stata", table):
        frame = pd.read_stata(io.BytesIO(data))
    for name, column in frame.select_dtypes("category").items():
        # A label for some values only, such as 999 for unknown, does not make the others labels.
        if not all(isinstance(level, str) for level in column.cat.categories):
            frame[name] = column.astype(object)
    return frame


def read_sas(data: bytes, encoding: str | None, table: str) -> pd.DataFrame:
    """Read a SAS data set or transport file, with dates where its formats say so."""
    pyreadstat = import_reader("pyreadstat", "a SAS", table)
    transport = data.startswith(b"HEADER RECORD")
    with reading("a SAS", table):
        if transport and len(data) % 80:
            raise ValueError("its last record is cut short")
        if transport and data.count(b"HEADER RECORD*******MEMB") > 1:
            raise ValueError("it holds several data sets")
        read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
        try:
            return read(io.BytesIO(data), encoding=encoding)[0]
        except UnicodeDecodeError:
            raise ValueError(
                "its text is not in UTF-8, so give its encoding, as in encoding='cp1252'"
            ) from None
