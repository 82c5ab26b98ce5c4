"""Read one sheet of an Excel workbook, with each cell as the sheet holds it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd

from visitwise._exports.source.packing import is_workbook, require_room
from visitwise._exports.source.readers import import_reader, reading
from visitwise._exports.source.text import key
from visitwise._tables import messages

# A cell takes about as many bytes as an object as in the workbook's XML, and is copied several times.
_BYTES_PER_BYTE = 8


def read_workbook(data: bytes, sheet: str | None, table: str) -> pd.DataFrame:
    """Give the named sheet, or the only one with contents, under its first row with contents."""
    with reading("an Excel", table), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", module="openpyxl"
        )  # of styles and extensions that it would not save
        sheets = _open_xlsx(data, table) if is_workbook(data) else _open_xls(data, table)
        named = [name for name in sheets if sheet is None or key(name) == key(sheet)]
        named = [sheet] if sheet in named else named
        first = {name: row for name in named if (row := next(filter(_has_contents, sheets[name]), None))}
        rows = [row for name in first for row in (first[name], *sheets[name])] if len(first) == 1 else []
    if not named or len(first) > 1:
        found = f"{len(first)} sheets with contents" if named else f"no sheet {sheet!r}, only"
        raise ValueError(
            f"{table} has {found}: {messages.some(first or sheets, 12)}. Choose one, as in "
            f"{table}=(path, {next(iter(first or sheets))!r})."
        )
    if not rows:
        raise ValueError(f"{table} has no rows. Check the export, and any filter applied to it.")
    while not _has_contents(rows[-1]):
        rows.pop()
    width = max(map(len, rows))
    require_room(32 * len(rows) * width, table)  # one stray cell far from the table widens every row
    cells = pd.DataFrame([row + [None] * (width - len(row)) for row in rows], dtype=object)
    header = ["" if name is None else name for name in cells.iloc[0]]
    return cells.iloc[1:].set_axis(pd.Index(header, dtype=object), axis=1)


def _has_contents(row: list[Any]) -> bool:
    return any(cell is not None and cell != "" for cell in row)


def _open_xlsx(data: bytes, table: str) -> dict[str, Iterator[list[Any]]]:
    unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    require_room(_BYTES_PER_BYTE * unpacked, table)
    openpyxl = import_reader("openpyxl", "an Excel", table)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs state too few rows
        for row in sheet.iter_rows():
            values = [_as_shown(cell.value, cell.number_format) for cell in row]
            while values and values[-1] is None:
                values.pop()
            yield values

    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _open_xls(data: bytes, table: str) -> dict[str, Iterator[list[Any]]]:
    xlrd = import_reader("xlrd", "an Excel", table)
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())

    def read(cell: Any) -> Any:
        form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        form = form.format_str if form else ""
        if cell.ctype == xlrd.XL_CELL_DATE:
            if cell.value < 1 or re.search(r"\[[hms]+\]", form, re.IGNORECASE):
                return pd.Timedelta(milliseconds=round(cell.value * 86_400_000))
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _as_shown(int(cell.value) if cell.value.is_integer() else cell.value, form)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None

    return {sheet.name: (list(map(read, row)) for row in sheet.get_rows()) for sheet in book.sheets()}


def _as_shown(value: Any, form: str | None) -> Any:
    """Keep the leading zeros of a whole number that its format shows as 007."""
    padded = type(value) is int and form and len(form) > 1 and not form.strip("0")
    return str(value).zfill(len(form or "")) if padded else value
