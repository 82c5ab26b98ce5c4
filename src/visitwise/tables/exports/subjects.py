"""Read a patient list: each subject's origin, outcome and covariates."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise.tables import messages
from visitwise.tables.exports.ids import read_subjects
from visitwise.tables.exports.source import Export, blank, renaming
from visitwise.tables.exports.text import key
from visitwise.tables.exports.times import LIFETIME, UNITS, Clock, Times
from visitwise.tables.exports.values import MissingCodes, read_covariate, read_event_codes

Names = Iterable[Hashable] | Mapping[Hashable, Hashable] | None


class PatientList:
    """The patient list. Once `found` holds only the subjects with results, only their cells are read."""

    def __init__(self, export: Export, missing: MissingCodes) -> None:
        self.export, self.missing = export, missing

    def take(
        self,
        id_col: Hashable,
        origin_col: Hashable,
        event_col: Hashable,
        event_time_col: Hashable,
        covariates: Names,
    ) -> None:
        """Fetch the columns, and find each subject's row."""
        export = self.export
        id_column = export.take(id_col, "subject_id_col")
        self.origin = None if origin_col is None else export.take(origin_col, "origin_col")
        self.outcome = []
        if event_col is not None:
            self.outcome = [
                export.take(event_col, "event_col"),
                export.take(event_time_col, "event_time_col"),
            ]
        self.covariates = export.choose(covariates, "covariates")
        self.sources = [c.name for c in self.covariates] if covariates is None else list(renaming(covariates))
        used = [*self.outcome, *self.covariates, *([] if self.origin is None else [self.origin])]
        self.found = read_subjects(export, id_column, used)

    def note(self, marked: BoolArray, action: str, reason: str) -> None:
        """Report the marked subjects, if there are any."""
        if marked.any():
            rows = np.sort(self.export.frame.index[self.found.row[marked]])
            self.export.note(action, reason, rows, self.found.ids[marked])

    def read_origin(self, clock: Clock) -> Times | None:
        """Read the time from which each subject's own counts."""
        return None if self.origin is None else clock.read(self.export, self._known(self.origin, "origin"))

    def read_outcome(
        self, clock: Clock, origin: Times | None, labels: Mapping[Any, int] | None
    ) -> tuple[IntArray | None, FloatArray, bool]:
        """Give each subject's event code and end of follow-up, and whether the ends are bare dates."""
        everyone = np.arange(len(self.found.ids))
        if not self.outcome:
            return None, np.full(len(everyone), np.inf), False
        event = read_event_codes(self.export, self.outcome[0].iloc[self.found.row], labels)
        cells = self._known(self.outcome[1], "end of follow-up")
        times = clock.read(self.export, cells)
        end = clock.since(times, origin, everyone)
        bare = " A date without a time of day is its first midnight." if times.whole_days else ""
        self._refuse(cells, end < 0, "is before the origin", f"Correct it, or drop them.{bare}")
        if times.kind == "dates":
            lifetime = LIFETIME / UNITS[clock.unit]
            mend = "It, or the origin, may be a placeholder: give the date on which they were last seen."
            self._refuse(cells, end > lifetime, "is over 120 years after the origin", mend)
        return event, end, times.whole_days

    def read_covariates(self, decimal: str | None) -> dict[Hashable, Any]:
        """Give each covariate by subject."""
        read = {}
        for source, column in zip(self.sources, self.covariates, strict=True):
            cells = column.iloc[self.found.row].rename(source)
            coded = self.missing.mark(cells, source, column.name)
            if coded.any():
                cells = cells.mask(coded)
                cells = cells.cat.remove_unused_categories() if cells.dtype == "category" else cells
            values = read_covariate(self.export, cells, decimal, self.note)
            if (late := self.missing.mark_read(values, source, column.name)).any():
                values, coded = np.where(late, np.nan, values), coded | late
            self.note(coded, "changed", f"a missing-value code in {source!r}, now NaN")
            read[column.name] = values
        return read

    def _known(self, column: pd.Series, what: str) -> pd.Series:
        cells = column.iloc[self.found.row]
        # A code for all values, such as 0 or -1, may well be a true origin.
        coded = self.missing.mark(cells, column.name) & (
            what != "origin" or key(column.name) in self.missing.named
        )
        self._refuse(
            cells, blank(cells) | coded, "is missing", f"Fill in their {what}, or drop them from subjects."
        )
        return cells

    def _refuse(self, cells: pd.Series, marked: BoolArray, problem: str, mend: str) -> None:
        self.export.refuse(cells, marked, f"{problem} for {messages.subjects(self.found.ids[marked])},", mend)
