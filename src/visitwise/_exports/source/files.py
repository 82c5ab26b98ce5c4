"""Read an export from a path. Its contents show its format, whatever its name."""

import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from visitwise._exports.source.decoding import decode
from visitwise._exports.source.delimited import read_delimited
from visitwise._exports.source.packing import SMALLER, unpack
from visitwise._exports.source.readers import read_parquet, read_parquet_folder, read_sas, read_stata
from visitwise._exports.source.report import Report
from visitwise._exports.source.workbooks import read_workbook

# How the files of each format start.
_FORMATS = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15|PAR1.*PAR1\Z",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00",
    "SAS": rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60",
}
_OTHER_READERS = {
    "read_spss": rb"\$FL[23]@",
    "read_feather": rb"ARROW1\x00|FEA1\x00",
    "read_csv": rb"\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]",  # Zstandard and tar
    "read_json": rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"",
    "read_html": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)",
    "read_xml": rb"(\xef\xbb\xbf)?\s*<\?xml",
}


class Source(NamedTuple):
    """A table, whether its columns came without types, and the decimal mark that it shows as a whole."""

    frame: pd.DataFrame
    untyped: bool = False
    decimal: str | None = None


def read_file(
    path: str | PathLike[str],
    sheet: str | None,
    table: str,
    encoding: str | None,
    expected: list[str],
    report: Report,
) -> Source:
    """Read a file, packed or not, or a folder of Parquet files. `expected` are names that it should hold."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{table} must be a DataFrame or a path, and there is no file {str(path)!r}.")
    try:
        data = b"" if path.is_dir() else unpack(path, table)
        form = _find_format(data, table)
        if form == "Excel":
            return Source(read_workbook(data, sheet, table), untyped=True)
        if sheet is not None:
            raise ValueError(
                f"{table} is no Excel workbook, so it has no sheet {sheet!r}. Give its path alone."
            )
        if path.is_dir():
            return Source(read_parquet_folder(path, table, report))
        if form == "SAS":
            return Source(read_sas(data, encoding, table))
        if form is not None:
            return Source((read_stata if form == "Stata" else read_parquet)(data, table))
        text = decode(data, encoding, expected, table, report)
        del data
        frame, decimal = read_delimited(text, table, expected, report)
        return Source(frame, True, decimal)
    except MemoryError as error:
        if SMALLER in str(error):
            raise
        raise MemoryError(f"Memory ran out while reading {table}. {SMALLER}") from None


def _find_format(data: bytes, table: str) -> str | None:
    """Name a file's format; None for text."""
    for reader, start in _OTHER_READERS.items():
        if re.match(start, data, re.DOTALL):
            raise ValueError(
                f"{table} is not CSV, TSV, Excel, Parquet, Stata or SAS, whatever its name. Read it with "
                f"pandas.{reader}, and give the frame."
            )
    return next((form for form, start in _FORMATS.items() if re.match(start, data, re.DOTALL)), None)
