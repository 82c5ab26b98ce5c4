"""The rows of a lab export that are still in use, and the results in them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export, present
from visitwise._numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Rows:
    """The rows of the measurements that are still in use, with what the report needs to name them."""

    export: Export
    ids: pd.Index
    place: IntArray  # among the export's rows
    subject: IntArray

    def note(self, marked: Any, action: str, reason: str) -> None:
        """Report the marked rows, if there are any."""
        if len(place := self.place[marked]):
            rows = self.export.frame.index[np.flatnonzero(np.bincount(place))]
            self.export.note(action, reason, rows, present(self.subject[marked], self.ids))

    def __getitem__(self, index: Any) -> "Rows":
        return replace(self, place=self.place[index], subject=self.subject[index])

    def cells(self, column: pd.Series) -> pd.Series:
        """Give a column of the export at these rows."""
        return (
            column
            if len(self.place) == len(column) and (np.diff(self.place) > 0).all()
            else column.iloc[self.place]
        )


@dataclass(frozen=True)
class Results:
    """What was measured: for each result, its position in some `Rows`, and its marker among `names`."""

    names: list[Hashable]
    levels: dict[int, pd.CategoricalDtype]  # of the markers whose values are the codes of labels
    row: IntArray
    marker: IntArray
    value: FloatArray
    side: IntArray  # -1 where the value is a lower detection limit, 1 an upper one, and else 0

    def __getitem__(self, index: Any) -> "Results":
        return Results(
            self.names, self.levels, self.row[index], self.marker[index], self.value[index], self.side[index]
        )
