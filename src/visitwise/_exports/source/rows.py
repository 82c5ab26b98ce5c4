"""The rows of an export that are still in use, and the results in them."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from visitwise._exports.source.export import Export
from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Rows:
    """Some rows of an export and their subjects, with what the report needs to name them."""

    export: Export
    ids: pd.Index
    place: IntArray  # among the export's rows
    subject: IntArray  # among `ids`

    def note(self, marked: Any, action: str, reason: str) -> None:
        """Report the marked rows, if there are any."""
        if len(place := self.place[marked]):
            rows = self.export.frame.index[np.flatnonzero(np.bincount(place))]
            present = np.bincount(self.subject[marked], minlength=len(self.ids)) > 0
            self.export.note(action, reason, rows, self.ids[present])

    def __getitem__(self, index: Any) -> "Rows":
        return replace(self, place=self.place[index], subject=self.subject[index])

    def cells(self, column: pd.Series) -> pd.Series:
        """Give a column of the export at these rows."""
        whole = len(self.place) == len(column) and (np.diff(self.place) > 0).all()
        return column if whole else column.iloc[self.place]

    def of_subjects(self, marked: BoolArray) -> "Rows":
        """Keep the marked subjects alone, and number them anew."""
        own = self[marked[self.subject]]
        return Rows(self.export, self.ids[marked], own.place, (np.cumsum(marked) - 1)[own.subject])


@dataclass(frozen=True)
class Results:
    """What was measured: for each result, its position in some `Rows`, and its marker among `names`."""

    ARRAYS: ClassVar = ("row", "marker", "value", "side")

    names: list[Hashable]
    levels: dict[int, pd.CategoricalDtype]  # of the markers whose values are the codes of labels
    row: IntArray
    marker: IntArray
    value: FloatArray
    side: IntArray  # -1 where the value is a lower detection limit, 1 an upper one, and else 0
    units: dict[Hashable, str] = field(default_factory=dict)  # by marker, where the export names one

    def __getitem__(self, index: Any) -> "Results":
        return replace(self, **{name: getattr(self, name)[index] for name in self.ARRAYS})
