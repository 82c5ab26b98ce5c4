"""Split text into cells. Every cell stays text, so nothing is misread on the way."""

import csv
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from visitwise._exports.source.headers import TOP_ROWS, note_titles
from visitwise._exports.source.numerals import readings
from visitwise._exports.source.packing import require_room
from visitwise._exports.source.report import Report
from visitwise._exports.source.text import clean, key
from visitwise._numerics.arrays import IntArray, scattered_sample
from visitwise._tables import messages

_SEPARATORS = ",;\t|"


class _Layout(NamedTuple):
    separator: str
    n_above: int  # lines above the header
    width: int


def read_delimited(
    text: str, table: str, expected: list[str], report: Report
) -> tuple[pd.DataFrame, str | None]:
    """Give the table in some text, and the decimal mark that it shows as a whole."""
    text = text.strip("\ufeff\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise ValueError(f"{table} has no rows. Check the export, and any filter applied to it.")
    if text.count("\0", 0, 2000) > 5:
        raise ValueError(
            f"{table} is not a text file. Give CSV, TSV or Parquet, or its encoding with encoding=."
        )
    text = text.replace("\0", "")  # pandas would cut a cell short there
    lines = text[:1_000_000].split("\n", TOP_ROWS)[:TOP_ROWS]
    separator, n_above, width = _find_layout(lines, expected)
    above = [line for line in lines[:n_above] if clean(line.replace(separator, " ").replace('"', ""))]
    note_titles([line for line in above if not re.fullmatch('"?sep=."?', line)], table, report)
    data = text[sum(len(line) + 1 for line in lines[:n_above]) :].encode()
    del text
    n_cells = len(_fields(lines[n_above:], separator))
    bare = _without_quotes(data, separator.encode(), n_cells, n_above, table, report)
    require_room(2 * len(data) + 8 * bare.count(separator.encode()), table)
    frame = _read_cells(data, separator, width, n_cells, table)
    _note_uneven_rows(_count_cells(bare, separator.encode())[1:], frame, table, report)
    return frame, _find_decimal(frame, separator)


def _read_cells(data: bytes, separator: str, width: int, n_cells: int, table: str) -> pd.DataFrame:
    """Read the rows below a header of `n_cells`, and refuse those that reach past it."""
    try:
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            names=range(width + 1),  # a spare column, so that pandas never makes an index of the first
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        raise ValueError(
            f"{table} is no table with the separator {separator!r}: {str(error).split('error: ')[-1].strip()}, "
            "counting from the header. Put quotes around cells that hold the separator, and close every quote."
        ) from None
    header = cells.iloc[0].tolist()
    n_columns = max(_n_named(header), n_cells)
    body = cells.iloc[1:].reset_index(drop=True)
    for j in range(n_columns, width + 1):
        if len(long := body.index[body[j].str.strip() != ""]):
            raise ValueError(
                f"{table} has more cells than its header in {messages.count(len(long), 'row')} (at position "
                f"{messages.some(long)}): {separator.join(body.loc[long[0], :j])!r}. Put quotes around cells "
                f"that hold the separator {separator!r}, or add the column's name to the header."
            )
    return body.iloc[:, :n_columns].set_axis(header[:n_columns], axis=1)


def _n_named(header: Iterable[str]) -> int:
    return max((j + 1 for j, name in enumerate(header) if clean(name)), default=1)


def _fields(lines: list[str], separator: str) -> list[str]:
    """Split the row that starts on the first of some lines; quoted cells may run on."""
    with suppress(csv.Error):
        pieces = (line[:100_000] + "\n" for line in lines)
        return next(csv.reader(pieces, delimiter=separator, skipinitialspace=True), [])
    return []


def _find_layout(lines: list[str], expected: list[str]) -> _Layout:
    """Take for the header the first row with the most of the expected names, and as many cells as the rows."""
    names = set(map(key, expected))
    ranked = []
    for separator in _SEPARATORS:
        rows = [_fields(lines[i:], separator) for i in range(len(lines))]
        filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
        for i in islice((i for i, n in enumerate(filled) if n), TOP_ROWS // 2):
            n_names = len(names.intersection(map(key, rows[i])))
            layout = _Layout(separator, i, max(map(len, rows[i:])))
            ranked.append(((filled[i] > 1, n_names, filled[i], -i), layout))
    return max(ranked, key=lambda entry: entry[0], default=((), _Layout(",", 0, 1)))[1]


def _without_quotes(
    data: bytes, separator: bytes, n_cells: int, n_above: int, table: str, report: Report
) -> bytes:
    """Put a letter for each quoted cell with separators or line breaks, so that the others can be counted.

    A quote that opens a cell runs on to the next, over any rows between. That is how a comment holds line
    breaks, and also how two ditto marks swallow results, which is refused.
    """
    if b'"' not in data:
        return data
    doubtful = []
    bare = io.BytesIO()
    done = 0
    quoted = rb'(?<![^\n%b]) *+"(?:[^"\n%b]++|"")*+[\n%b](?:[^"]++|"")*+"' % (3 * (separator,))
    for cell in re.finditer(quoted, data):
        bare.write(data[done : cell.start()] + b"x")
        done = cell.end()
        if b"\n" in cell[0] and separator in cell[0]:
            start = data.rfind(b"\n", 0, cell.start()) + 1
            stop = data.find(b"\n", cell.end())
            first, *others = data[start : None if stop < 0 else stop].split(b"\n")
            column = data.count(separator, start, cell.start())
            rows = (line for line in others if _is_row(line, first, separator, n_cells, column))
            if start and (row := next(rows, None)):
                line = n_above + 1 + data.count(b"\n", 0, start)
                raise ValueError(
                    f"{table} has a quote on line {line:,} that runs on to line {line + len(others):,}, and makes one "
                    f"cell of rows such as {row[:100].decode(errors='replace')!r}. Remove the stray quotes; or read "
                    "the file with pandas.read_csv(dtype=str), with quoting=3 if quotes are plain text in it."
                )
            if cell[0].count(separator) >= n_cells - 1:
                doubtful.append(cell[0][:100].decode(errors="replace"))
    bare.write(memoryview(data)[done:])
    if doubtful:
        reason = (
            "quoted cells hold line breaks and enough separators for a row, which a stray quote would hide"
        )
        report.add(table, "noted", f"{reason}: {messages.some(doubtful, 2)}")
    return bare.getvalue()


def _is_row(line: bytes, first: bytes, separator: bytes, n_cells: int, column: int) -> bool:
    """Whether two lines each have a row's cells, with digits in the same ones up to the quote's `column`."""
    cells = [part.split(separator) for part in (first, line)]
    digits = [[bool(re.search(rb"\d", cell)) for cell in row[: min(column, 2)]] for row in cells]
    return min(map(len, cells)) >= n_cells and digits[0] == digits[1]


def _count_cells(bare: bytes, separator: bytes) -> IntArray:
    """Count the cells of each line that pandas does not skip as blank; 0 if they are all empty."""
    spaces = b" \t\n".replace(separator, b"")
    filler = spaces + separator + b'"'
    counts = (
        line.count(separator) + 1 if line.strip(filler) else 0
        for line in io.BytesIO(bare)
        if line.strip(spaces)
    )
    return np.fromiter(counts, dtype=np.int32)


def _note_uneven_rows(counts: IntArray, frame: pd.DataFrame, table: str, report: Report) -> None:
    """Report the rows that have lost or gained a cell, after which the values may be in the wrong columns."""
    full = counts[counts >= _n_named(frame.columns)]
    # Some programs end the header, or every row, with a separator.
    usual = np.bincount(full).argmax() if len(full) else frame.shape[1]
    for uneven, how in ((counts < usual, "fewer"), (counts > usual, "more")):
        if len(rows := np.flatnonzero(uneven & (counts > 0))):
            reason = (
                f"{how} cells than the {usual} of a full row (at position {messages.some(rows)}); unless the last "
                "cells make the difference, values are in the wrong columns"
            )
            report.add(table, "noted", reason, rows)


def _find_decimal(frame: pd.DataFrame, separator: str) -> str | None:
    """Give the one mark that a sample of all columns shows; between commas it is the point unless shown."""
    cells = set(frame.iloc[scattered_sample(len(frame), 1000)].to_numpy().ravel())
    found = {(point is None, comma is None) for point, comma in map(readings, map(clean, cells))}
    point, comma = (False, True) in found, (True, False) in found
    if comma:
        return None if point else ","
    return "." if point or separator == "," else None
