"""The record of what was merged, changed or left out of a user's exports."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages


class _Entry(NamedTuple):
    table: str
    action: str
    reason: str
    n_rows: int
    n_subjects: int
    rows: IntArray
    ids: np.ndarray


class Report:
    """One entry for each table and reason."""

    def __init__(self) -> None:
        self.entries: list[_Entry] = []
        self._doubts: list[str] = []

    def add(self, table: str, action: str, reason: str, rows: Any = (), ids: Any = ()) -> None:
        """Record an action on the rows at these positions, which belong to these distinct subjects."""
        rows = np.asarray(rows, dtype=np.int64)
        self.entries.append(_Entry(table, action, reason, len(rows), len(ids), rows, np.asarray(ids)))

    def has(self, table: str, reason: str) -> bool:
        """Whether this is recorded already."""
        return any((entry.table, entry.reason) == (table, reason) for entry in self.entries)

    def retract(self, table: str, reason: str) -> None:
        """Remove an entry whose action has been undone."""
        self.entries = [entry for entry in self.entries if (entry.table, entry.reason) != (table, reason)]

    def doubt(self, table: str, reason: str) -> None:
        """Record a second reading that would change the results, and so warns however the report is given."""
        if reason not in self._doubts:
            self._doubts.append(reason)
            self.add(table, "noted", reason)

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each entry, and warn of the doubts alone."""
        for reason in self._doubts:
            messages.warn(reason)
        frame = pd.DataFrame(self.entries, columns=list(_Entry._fields))
        return frame.astype({"n_rows": np.int64, "n_subjects": np.int64})

    def warn(self, function: str, advice: str = "") -> None:
        """Give one warning with every entry, if there are any."""
        lines = []
        for entry in self.entries:
            extent = f", {messages.count(entry.n_rows, 'row')}" if entry.n_rows else ""
            extent += f" of {messages.subjects(entry.ids)}" if entry.n_subjects else ""
            lines.append(f"- {entry.table}{extent}: {entry.action}, {entry.reason}")
        if lines:
            messages.warn(
                "\n".join([f"{function} did not take its input as it was:", *lines, advice]).strip()
            )
