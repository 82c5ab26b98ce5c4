"""The strata of a hazard, and the clusters of its standard errors."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import IntArray
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column, read_ids
from visitwise._tables.visits import VisitTable, comparable
from visitwise.survival._data.risk_intervals import Intervals

_FEWEST_CLUSTERS = 10


def strata_columns(strata: Any) -> list[Column]:
    """List the columns that the `strata` argument names."""
    names = [] if strata is None else list(strata) if pd.api.types.is_list_like(strata) else [strata]
    return [Column(name, "label") for name in names]


@dataclass(frozen=True)
class Strata:
    """The combinations of some columns' values that have a baseline each. It is part of saved models."""

    names: tuple[Hashable, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ((),)

    @classmethod
    def learn(cls, strata: Any, table: VisitTable, intervals: Intervals, cause: int) -> "Strata":
        """Find the strata that are at risk, each of which must have an event of the cause."""
        names = tuple(column.name for column in strata_columns(strata))
        if not names:
            return cls()
        codes, levels = _combinations(names, table, intervals.row)
        if len(empty := np.setdiff1d(codes, codes[intervals.code == cause])):
            raise ValueError(
                f"These strata of {messages.some(names)} have no events among those at risk, so they have no baseline: "
                f"{_listed([levels[k] for k in empty])}. Merge each with another stratum, or make the "
                "column a covariate."
            )
        return cls(names, tuple(levels))

    def of_rows(self, table: VisitTable, rows: IntArray) -> IntArray:
        """Number the strata of some rows."""
        if not self.names:
            return np.zeros(len(rows), dtype=np.int64)
        codes, found = _combinations(self.names, table, rows)
        known = {level: k for k, level in enumerate(self.levels)}
        stratum = np.array([known.get(level, -1) for level in found], dtype=np.int64)[codes]
        if (stratum < 0).any():
            raise ValueError(
                f"{table.describe(np.unique(rows[stratum < 0]))} are in a stratum of {messages.some(self.names)} that "
                f"training did not see: {_listed([level for level in found if level not in known])}. It "
                "has no baseline. Merge it with another, or fit without strata to predict for new ones."
            )
        return stratum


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


def _combinations(
    names: tuple[Hashable, ...], table: VisitTable, rows: IntArray
) -> tuple[IntArray, list[tuple[Any, ...]]]:
    columns = [table.columns[name][rows] for name in names]
    key = np.zeros(len(rows), dtype=np.int64)
    for column in columns:
        codes, found = pd.factorize(comparable(column), sort=True)
        key = key * len(found) + codes
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    return codes, list(zip(*(column[first].tolist() for column in columns), strict=True))


def _listed(levels: list[tuple[Any, ...]]) -> str:
    return messages.some(level[0] if len(level) == 1 else level for level in levels)
