"""Find the header of a table that has a title or blank rows above it, as sheets do."""

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from visitwise._exports.source.report import Report
from visitwise._exports.source.text import key, spelling
from visitwise._tables import messages

TOP_ROWS = 200  # the header is looked for among these
UNNAMED = re.compile(r"(unnamed:\d+)?")


def lower_header(
    frame: pd.DataFrame, id_col: Hashable, expected: list[str], table: str, report: Report
) -> pd.DataFrame:
    """Unless the frame's own header names the id, take the first row with that and the most expected names."""
    own = [name for name in frame.columns if not UNNAMED.fullmatch(key(name))]
    if key(id_col) in map(key, own) and (len(own) > 1 or not isinstance(id_col, str)):
        return frame
    rows = [
        [name for name in own if isinstance(name, str)],
        *frame.head(TOP_ROWS).to_numpy(dtype=object).tolist(),
    ]
    names = set(map(key, expected))

    def likeness(i: int) -> tuple[bool, int, int]:
        keys = {key(cell) for cell in rows[i] if isinstance(cell, str)}
        return key(id_col) in keys, len(keys & names), min(len(_filled(rows[i])), 2)

    position = max(range(len(rows)), key=likeness)
    # Without the id, two other names still show the header, for the message that lists its columns.
    if position == 0 or likeness(position) < (False, 2, 0):
        return frame
    note_titles([title for row in rows[:position] if (title := " ".join(_filled(row)))], table, report)
    return frame.iloc[position:].set_axis(["" if _is_blank(v) else v for v in rows[position]], axis=1)


def note_titles(titles: list[str], table: str, report: Report) -> None:
    """Report what stands above the header."""
    if titles:
        report.add(table, "left out", f"above the header: {messages.some(titles, 3)}")


def _filled(row: Any) -> list[str]:
    return [spelling(cell) for cell in row if not _is_blank(cell)]


def _is_blank(cell: Any) -> bool:
    return pd.isna(cell) is True or spelling(cell) == ""
