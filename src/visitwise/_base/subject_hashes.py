"""How a model that keeps no ids knows that it is being scored on other rows of its training subjects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._tables.visits import VisitTable


class SubjectHashes:
    """The training subjects' hashes. They can be reversed, so they stay in memory: a saved copy is empty."""

    values: Any = np.zeros((3, 0), dtype=np.uint64)

    def __init__(self, values: Any = values) -> None:
        self.values = values

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def __deepcopy__(self, memo: Any) -> "SubjectHashes":
        return self

    @classmethod
    def of(cls, table: VisitTable, end: FloatArray | None) -> "SubjectHashes":
        """Hash a training table."""
        hashes = _hash_subjects(table, end)
        return cls(hashes[:, np.argsort(hashes[0])])

    def find_split(self, table: VisitTable, end: FloatArray | None) -> BoolArray:
        """Mark the subjects who had other rows in training."""
        return _find_split(self.values, table, end)


def _hash_subjects(table: VisitTable, end: FloatArray | None) -> Any:
    """Hash who each subject is, by id and end of follow-up; which visit times they have; and which is their first."""
    ids = table.ids.to_numpy()
    if ids.dtype.kind in "iuf" and (ids == np.round(ids)).all():
        keys = pd.util.hash_array(ids.astype(np.int64))
    else:
        keys = pd.util.hash_array(ids.astype(str).astype(object), categorize=False)
    if end is not None:
        keys = pd.util.hash_array(keys) + pd.util.hash_array(end)
    # Mixing each time with its subject's key keeps a lone visit's time from being read off.
    rows = pd.util.hash_array(pd.util.hash_array(table.time + 0.0) + keys[table.subject])
    return np.stack([keys, np.add.reduceat(rows, table.first_rows), rows[table.first_rows]])


def _find_split(known: Any, table: VisitTable, end: FloatArray | None) -> BoolArray:
    """Another cohort may number its subjects alike and end their follow-up alike, so matches must be beyond chance."""
    if known.shape[1] == 0:
        return np.zeros(table.n_subjects, dtype=bool)
    hashes = _hash_subjects(table, end)[: len(known)]  # format 1 has no hash of the first visit
    same = known[:, np.minimum(np.searchsorted(known[0], hashes[0]), known.shape[1] - 1)] == hashes
    split = same[0] & ~same[1]
    # Folds that are blocks of rows cut only the subjects at their two ends.
    at_ends = np.isin(np.arange(table.n_subjects), table.subject[table.user_rows[[0, -1]]])
    if not (split & ~at_ends).any():
        return split

    # The chance that a stranger with a subject's id has their end of follow-up too.
    _, position, counts = np.unique(
        np.zeros(len(split)) if end is None else end, return_inverse=True, return_counts=True
    )
    chance = (counts[position] - 1) / (len(split) - 1)
    for among in (chance < 0.05, chance <= 1):
        if special.pdtrc(same[0, among].sum() - 1, chance[among].sum()) < 1e-3:
            return split
    # Where the ends tell nothing, the first visits do: the two parts of one subject's rows cannot share one.
    strangers = chance.mean() < 0.8 or (len(same) > 2 and same[2, split].mean() > 0.9)
    return split & (not strangers)
