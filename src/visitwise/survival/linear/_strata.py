"""The strata of a hazard, and the clusters of its standard errors."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.times import rounded_up
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column, read_ids
from visitwise._tables.visits import VisitTable, comparable
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training

_FEWEST_CLUSTERS = 10


@dataclass(frozen=True)
class Strata:
    """The combinations of some columns' values that have a baseline each. It is part of saved models.

    With `by_landmark`, the name "landmark" is no column. `followed` is when each stratum's follow-up ended.
    """

    names: tuple[Hashable, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ((),)
    by_landmark: bool = False
    followed: tuple[float, ...] = ()

    @classmethod
    def parse(cls, strata: Any, frame: pd.DataFrame, *, stacked: bool) -> "Strata":
        """Read the argument. A column called "landmark" is an ordinary one."""
        names = () if strata is None else tuple(strata) if pd.api.types.is_list_like(strata) else (strata,)
        by_landmark = "landmark" in names and "landmark" not in frame.columns
        if by_landmark and not stacked:
            raise ValueError("Only method='landmark' has landmarks. Take 'landmark' out of strata.")
        return cls(names, by_landmark=by_landmark)

    @property
    def columns(self) -> list[Column]:
        """The columns to read."""
        return [
            Column(name, "label", labels=tuple(dict.fromkeys(level[k] for level in self.levels if level)))
            for k, name in enumerate(self.names)
            if not (self.by_landmark and name == "landmark")
        ]

    def learn(self, data: Training, intervals: Intervals) -> "Strata":
        """Find the strata that are at risk, each of which must have an event of the cause."""
        if not self.names:
            return self
        codes, levels = self._combinations(data.table, intervals.row, intervals.origin)
        if len(empty := np.setdiff1d(codes, codes[intervals.code == data.cause])):
            raise ValueError(
                f"These strata of {messages.some(self.names)} have no events among those at risk, so they have no "
                f"baseline: {self.describe([levels[k] for k in empty])}. Merge each with another stratum, or make the "
                f"column a covariate{'; or give landmarks that have events' if self.by_landmark else ''}."
            )
        ends = pd.Series(data.outcomes.time[data.table.subject[intervals.row]]).groupby(codes).max()
        return replace(
            self, levels=tuple(levels), followed=tuple(rounded_up(end, data.horizon) for end in ends)
        )

    def neighbours(self, landmark: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """Give the landmarks whose baselines serve some others, with their shares: those on either side."""
        if not self.by_landmark:
            return [(landmark, np.ones(len(landmark)))]
        known = np.unique([level[self.names.index("landmark")] for level in self.levels])
        position = np.round(np.interp(landmark, known, np.arange(len(known))), 9)
        share = position % 1
        sides = [(known[position.astype(int)], 1 - share), (known[np.ceil(position).astype(int)], share)]
        return [side for side in sides if side[1].any()]

    def of_rows(self, table: VisitTable, rows: IntArray, landmark: FloatArray) -> IntArray:
        """Number the strata of some rows, at landmarks of training."""
        if not self.names:
            return np.zeros(len(rows), dtype=np.int64)
        codes, found = self._combinations(table, rows, landmark)
        known = {level: k for k, level in enumerate(self.levels)}
        stratum = np.array([known.get(level, -1) for level in found], dtype=np.int64)[codes]
        if (stratum < 0).any():
            raise ValueError(
                f"{table.describe(np.unique(rows[stratum < 0]))} are in a stratum of {messages.some(self.names)} that "
                f"training did not see: {self.describe([level for level in found if level not in known])}. It "
                "has no baseline. Merge it with another, or fit without strata to predict for new ones."
            )
        return stratum

    @staticmethod
    def describe(levels: list[tuple[Any, ...]]) -> str:
        """List some strata for a message."""
        return messages.some(level[0] if len(level) == 1 else level for level in levels)

    def _combinations(
        self, table: VisitTable, rows: IntArray, landmark: FloatArray
    ) -> tuple[IntArray, list[tuple[Any, ...]]]:
        held = {column.name: table.columns[column.name][rows] for column in self.columns}
        columns = [held.get(name, landmark) for name in self.names]
        key = np.zeros(len(rows), dtype=np.int64)
        for column in columns:
            codes, found = pd.factorize(comparable(column), sort=True)
            key = key * len(found) + codes
        _, first, codes = np.unique(key, return_index=True, return_inverse=True)
        return codes, list(zip(*(column[first].tolist() for column in columns), strict=True))


def read_clusters(
    cluster_col: Hashable | None, frame: pd.DataFrame, whole: VisitTable, ids: pd.Index
) -> IntArray:
    """Number the cluster of each of the subjects `ids`. `whole` is the frame's table; by default each is their own."""
    if cluster_col is None:
        return np.arange(len(ids))
    get_column(frame, cluster_col, "cluster_col")
    cluster, differing = whole.by_subject(read_ids(frame, cluster_col)[0])
    if len(differing):
        raise ValueError(
            f"The cluster column {cluster_col!r} differs between the rows of "
            f"{messages.subjects(differing)}. A cluster is a group of whole subjects."
        )
    found, position = np.unique(cluster[whole.ids.get_indexer(ids)], return_inverse=True)
    if len(found) < 2:
        raise ValueError(
            f"The cluster column {cluster_col!r} is constant, and standard errors need several clusters."
        )
    if len(found) < _FEWEST_CLUSTERS:
        messages.warn(
            f"The cluster column {cluster_col!r} has only {len(found)} clusters, so the standard errors are "
            "unreliable, and often far too small. With so few, use the column as strata or as a covariate."
        )
    return position
