"""What is known about a subject at a landmark, as numbers on common scales. All of it is part of saved models."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.markers.links import Link, learn_link
from visitwise._numerics.markers.summaries import SUMMARIES, summarise
from visitwise._tables.columns import Column, match_labels
from visitwise._tables.visits import VisitTable

# A label needs this many subjects, with it and without, to get a column. So does being missing. People count, and
# not their weights: a label that one person has, such as a record number, must never be saved.
_LEAST_SUBJECTS = 5
_OF_FILTER = ("value", "settled value", "deviation", "uncertainty")
_DIFFERENCES = ("change", "rise", "fall")
VISITS, LANDMARK = -1, -2


class Layout(NamedTuple):
    """Each feature's kind, and the position of its marker or covariate, or else `VISITS` or `LANDMARK`."""

    kinds: list[str]
    sources: IntArray

    @property
    def is_wide(self) -> bool:
        """Whether there are so many features, from nine markers on, that the fast preset economises."""
        return len(self.kinds) > 150


@dataclass(frozen=True)
class Covariate:
    """A covariate's latest known value: as a normal score under a `link`, or as indicators of some `levels`.

    A missing label counts as the `usual` one, unless training had enough of them to learn from.
    """

    column: Column
    link: Link | None
    levels: tuple[Any, ...]
    marks_missing: bool
    usual: Any = None

    @classmethod
    def learn(cls, column: Column, table: VisitTable, weights: FloatArray) -> "Covariate":
        """Learn from each subject's last known value."""
        values, known = _latest(table, column.name, table.last_rows)
        n_missing = np.sum(~_latest(table, column.name, table.first_rows)[1])
        marks_missing = bool(n_missing >= _LEAST_SUBJECTS and known.any())
        values = values[known]
        if not isinstance(values, pd.Categorical) and column.kind != "label":
            link = (
                learn_link("rank", values, weights[known], -np.inf, np.inf, centered=True)
                if len(set(values)) > 1
                else None
            )
            return cls(column._replace(kind="number"), link, (), marks_missing)
        counts = pd.Series(np.asarray(values)).value_counts().sort_index()
        levels = counts.index[(counts >= _LEAST_SUBJECTS) & (counts < counts.sum())]
        common = counts.index[counts >= _LEAST_SUBJECTS].tolist()
        # A rare spelling that training kept apart from a common one stays apart.
        distinct = [
            label for label in common if match_labels([f" {label}"], counts.index.tolist()) == [label]
        ]
        return cls(
            column._replace(kind="label", labels=tuple(distinct)),
            None,
            tuple(levels[-1:] if len(counts) == 2 else levels),
            marks_missing,
            None if marks_missing or not common else counts.idxmax(),
        )

    @property
    def kinds(self) -> list[str]:
        """The kind of each of its features."""
        return (
            ["covariate"] * (self.link is not None)
            + ["label"] * len(self.levels)
            + ["missing"] * self.marks_missing
        )

    def at(self, table: VisitTable, rows: IntArray) -> list[Any]:
        """Give its features at some rows. A missing number counts as the median, and an unseen label as a rare one."""
        values, known = _latest(table, self.column.name, rows)
        features = [np.where(known, values == level, level == self.usual) for level in self.levels]
        if self.link is not None:
            features.append(np.zeros(len(rows)))
            features[0][known] = self.link.scores(values[known]).middle
        return features + [~known] * self.marks_missing


@dataclass(frozen=True)
class Features:
    """The filter's estimates and plain summaries of each marker's normal scores, the covariates, and the visit pattern.

    `period` is what counts as recent, and the unit of the times since something.
    """

    n_markers: int
    covariates: list[Covariate]
    period: float

    @property
    def layout(self) -> Layout:
        """Describe the columns of `at`."""
        of_markers = [
            (kind, k) for kind in (*_OF_FILTER, *SUMMARIES, *_DIFFERENCES) for k in range(self.n_markers)
        ]
        of_covariates = [
            (kind, self.n_markers + j) for j, own in enumerate(self.covariates) for kind in own.kinds
        ]
        kinds, sources = zip(
            *of_markers, *of_covariates, *[("visits", VISITS)] * 4, ("landmark", LANDMARK), strict=True
        )
        return Layout(list(kinds), np.array(sources))

    def at(self, forecaster: Any, rows: IntArray, landmark: FloatArray) -> FloatArray:
        """Give the features of increasing rows at their landmarks."""
        table, d = forecaster.table, self.n_markers
        first = table.first_rows[table.subject[rows]]
        # Only the subjects asked about are read, so that many batches cost no more than one.
        part = slice(first[0], rows[-1] + 1)
        scores = np.full((part.stop - part.start, d + 1), np.nan)
        for k in range(d):
            values = table.columns[forecaster.process.markers[k]][part]
            measured = ~np.isnan(values)
            scores[measured, k] = forecaster.process.links[k].scores(values[measured]).middle
            scores[measured, d] = 0
        summaries = summarise(
            scores, table.time[part], first - part.start, rows - part.start, landmark - self.period
        )
        summaries[:, -1] = np.maximum(landmark[:, None] - summaries[:, -1], 0) / self.period
        summaries[:, -3:] = np.log1p(summaries[:, -3:])

        start, last, least, greatest = summaries[:, :4, :d].swapaxes(0, 1)
        features = [summaries[:, :, :d].reshape(len(rows), -1), last - start, last - least, greatest - last]
        if d:
            mean, variance, components = forecaster.components(rows, landmark)
            features = [
                mean,
                mean - components[:, 1],
                components[:, 1:].sum(axis=1),
                np.sqrt(variance),
                *features,
            ]
        features += [feature for covariate in self.covariates for feature in covariate.at(table, rows)]
        since_first = np.log1p(np.maximum(landmark - table.time[first], 0) / self.period)
        return np.column_stack([*features, summaries[:, -3:, d], since_first, landmark / self.period])


def _latest(table: VisitTable, name: Hashable, rows: IntArray) -> tuple[Any, Any]:
    """Give a column's last known values by some rows, and whether there is one."""
    source = table.last_known(~pd.isna(table.columns[name]), inclusive=True)[rows]
    return table.columns[name][source], source >= 0
