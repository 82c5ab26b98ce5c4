"""Read an export from a path. Every cell of a text file stays text, so nothing is misread on the way."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from visitwise._exports.source.decoding import decode
from visitwise._exports.source.numerals import readings
from visitwise._exports.source.report import Report
from visitwise._exports.source.text import clean, key
from visitwise._tables import messages

_SEPARATORS = ",;\t|"
_TOP_LINES = 200  # the header is looked for among these
_DECOMPRESS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_OTHER_READERS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], "read_excel"),
    **dict.fromkeys([".xpt", ".sas7bdat"], "read_sas"),
    **dict.fromkeys([".json", ".jsonl"], "read_json"),
    ".dta": "read_stata",
    ".sav": "read_spss",
    ".feather": "read_feather",
    ".zst": "read_csv",
    ".tar": "read_csv",
    ".tgz": "read_csv",
}


class File(NamedTuple):
    """A file's table, whether it was text, and the decimal mark that the file as a whole shows."""

    frame: pd.DataFrame
    is_text: bool
    decimal: str | None


class _Layout(NamedTuple):
    separator: str
    n_above: int  # lines above the header
    width: int


def read_file(
    path: str | PathLike[str], table: str, encoding: str | None, expected: list[str], report: Report
) -> File:
    """Read CSV or TSV, compressed or not, or Parquet. `expected` are names that the file should hold."""
    path = Path(path).expanduser()
    for suffix in path.suffixes[-2:]:
        if reader := _OTHER_READERS.get(suffix.lower()):
            raise ValueError(
                f"{table} is a {suffix} file, and paths are for CSV, TSV and Parquet. Read it with "
                f"pandas.{reader}, and give the frame."
            )
    if not path.exists():
        raise FileNotFoundError(f"{table} must be a DataFrame or a path, and there is no file {str(path)!r}.")
    if path.is_dir():
        if not any(path.rglob("*.parquet")):
            raise ValueError(
                f"{table} is a folder without Parquet files: {str(path)!r}. Name the file itself."
            )
        return File(pd.read_parquet(path), False, None)
    data = _decompress(path.read_bytes(), table)
    if data.startswith(b"PAR1"):
        return File(pd.read_parquet(io.BytesIO(data)), False, None)
    text = decode(data, encoding, expected, table, report).strip("\ufeff\x1a\0").replace("\r\n", "\n")
    return _parse(text.replace("\r", "\n"), table, expected, report)


def _decompress(data: bytes, table: str) -> bytes:
    try:
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
                if len(names) != 1:
                    raise ValueError(f"it holds {messages.count(len(names), 'file')}, {messages.some(names)}")
                return archive.read(names[0])
        return next((undo(data) for mark, undo in _DECOMPRESS.items() if data.startswith(mark)), data)
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"{table} could not be unpacked: {error}. Give one whole, unpacked file.") from None


def _parse(text: str, table: str, expected: list[str], report: Report) -> File:
    if not text.strip():
        raise ValueError(f"{table} has no rows. Check the export, and any filter applied to it.")
    if text.count("\0", 0, 2000) > 5:
        raise ValueError(
            f"{table} is not a text file. Give CSV, TSV or Parquet, or its encoding with encoding=."
        )
    text = text.replace("\0", "")  # pandas would cut a cell short there
    lines = text[:1_000_000].split("\n", _TOP_LINES)[:_TOP_LINES]
    separator, n_above, width = _find_layout(lines, expected)
    above = [line for line in lines[:n_above] if clean(line.replace(separator, " ").replace('"', ""))]
    if titles := [line for line in above if not re.fullmatch('"?sep=."?', line)]:
        report.add(table, "left out", f"above the header: {messages.some(titles, 3)}")
    try:
        cells = pd.read_csv(
            io.BytesIO(text[sum(len(line) + 1 for line in lines[:n_above]) :].encode()),
            sep=separator,
            header=None,
            names=range(width + 1),  # a spare column, so that pandas never makes an index of the first
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{table} is no table with the separator {separator!r}: {str(error).split('error: ')[-1].strip()}, "
            "counting from the header. Put quotes around cells that hold the separator, and close every quote."
        ) from None
    header = cells.iloc[0].tolist()
    n_named = max((j + 1 for j, name in enumerate(header) if clean(name)), default=1)
    n_columns = max(n_named, len(_fields(lines[n_above], separator)))
    body = cells.iloc[1:].reset_index(drop=True)
    for j in range(n_columns, width + 1):
        if len(long := body.index[body[j].str.strip() != ""]):
            raise ValueError(
                f"{table} has more cells than its header in {messages.count(len(long), 'row')} (at position "
                f"{messages.some(long)}): {separator.join(body.loc[long[0], :j])!r}. Put quotes around cells "
                f"that hold the separator {separator!r}, or add the column's name to the header."
            )
    frame = body.iloc[:, :n_columns].set_axis(header[:n_columns], axis=1)
    return File(frame, True, _find_decimal(frame, separator))


def _fields(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])


def _find_layout(lines: list[str], expected: list[str]) -> _Layout:
    """Take for the header the first line with the most of the expected names, and as many cells as the rows."""
    names = set(map(key, expected))
    ranked = []
    for separator in _SEPARATORS:
        rows = [_fields(line, separator) for line in lines]
        filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
        for i in islice((i for i, n in enumerate(filled) if n), _TOP_LINES // 2):
            n_names = len(names.intersection(map(key, rows[i])))
            layout = _Layout(separator, i, max(map(len, rows[i:])))
            ranked.append(((filled[i] > 1, n_names, filled[i], -i), layout))
    return max(ranked, key=lambda entry: entry[0])[1]


def _find_decimal(frame: pd.DataFrame, separator: str) -> str | None:
    """Give the one mark that a sample of all columns shows; between commas it is the point unless shown."""
    cells = set(frame.iloc[:: max(1, len(frame) // 500)].to_numpy().ravel())
    found = {(point is None, comma is None) for point, comma in map(readings, map(clean, cells))}
    point, comma = (False, True) in found, (True, False) in found
    if comma:
        return None if point else ","
    return "." if point or separator == "," else None
