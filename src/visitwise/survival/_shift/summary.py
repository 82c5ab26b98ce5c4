"""Coarse summaries of a training table. They are part of saved models, so none is one subject's own value."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, expand_ranges, scattered_sample
from visitwise._tables.columns import Column, get_column
from visitwise._tables.visits import VisitTable

# A column that fewer subjects have gets no summary of its values, and a label that fewer have is not kept.
FEWEST_SUBJECTS = 10
_FEWEST_WITH_LABEL = 5
# A range leaves out this many subjects at each end.
_TRIMMED = 2
_MOST_CODES = 10
_MOST_SUBJECTS = 20_000
# Whether a subject has had a value is learnt by their first 1, 2, 4, ... rows.
_N_DOUBLINGS = 10


class Values(NamedTuple):
    """The rows of a sample of a table's subjects, as one matrix in which labels are 0."""

    matrix: FloatArray
    starts: IntArray

    @classmethod
    def of(cls, table: VisitTable, names: Sequence[Hashable], n_subjects: int) -> "Values":
        """Gather some columns."""
        subject = scattered_sample(table.n_subjects, n_subjects)
        counts = np.diff(table.offsets)[subject]
        rows: Any = slice(None)
        if n_subjects < table.n_subjects:
            rows = expand_ranges(table.offsets[subject], counts)[1]
        matrix = np.empty((counts.sum(), len(names)), order="F")
        for j, name in enumerate(names):
            column = table.columns[name]
            is_label = isinstance(column, pd.Categorical)
            matrix[:, j] = np.where(column.codes[rows] < 0, np.nan, 0) if is_label else column[rows]
        return cls(matrix, np.cumsum(counts) - counts)

    @property
    def n_rows(self) -> IntArray:
        """Each subject's number of rows."""
        return np.append(self.starts[1:], len(self.matrix)) - self.starts

    def end_rows(self, known: BoolArray) -> IntArray:
        """Find each subject's first and last `known` row in each column, (2, n_subjects, n_columns); else -1."""
        # Column after column, each subject's known rows are one run of this list.
        found = np.flatnonzero(known.T)
        column = len(known) * np.arange(known.shape[1])
        edges = np.searchsorted(found, np.append(self.starts, len(known)) + column[:, None]).T
        rows = np.append(found, 0)[[edges[:-1], edges[1:] - 1]] - column
        return np.where(edges[1:] > edges[:-1], rows, -1)

    def ends(self, logged: BoolArray) -> FloatArray:
        """Give each subject's first and last value, or the log of their first and last positive one; else NaN."""
        rows = self.end_rows(self.matrix > np.where(logged, 0, -np.inf))
        values = np.where(rows < 0, np.nan, self.matrix[rows, np.arange(len(logged))])
        return np.log(values, out=values, where=logged & (rows >= 0))

    def in_last_rows(self) -> BoolArray:
        """Mark, for each subject with over two rows, the columns that have a value in one of the last two."""
        last = (self.starts + self.n_rows - 1)[self.n_rows > 2]
        return ~(np.isnan(self.matrix[last]) & np.isnan(self.matrix[last - 1]))

    def describe(self) -> dict[str, FloatArray]:
        """Give each column's median, its share of missing values, and its values for each subject."""
        known = ~np.isnan(self.matrix)
        medians = [
            np.median(own[rows]) if rows.any() else np.nan
            for own, rows in zip(self.matrix.T, known.T, strict=True)
        ]
        return {
            "median": np.array(medians),
            "missing": 1 - known.mean(axis=0),
            "frequency": known.sum(axis=0) / len(self.starts),
        }


class Spread(NamedTuple):
    """Where subjects' values lie: their median, a standard deviation that outliers do not move, and the middle 98%."""

    median: Any
    deviation: Any
    low: Any
    high: Any

    @classmethod
    def of(cls, values: FloatArray) -> "Spread":
        """Summarise the known values, to two digits of their deviation; NaN if they are few or all alike."""
        values = values[~np.isnan(values)]
        if len(values) < FEWEST_SUBJECTS:
            return cls(np.nan, np.nan, np.nan, np.nan)
        tail = max(0.01, _TRIMMED / (len(values) - 1))
        low, lower, median, upper, high = np.quantile(values, [tail, 0.1, 0.5, 0.9, 1 - tail])
        # Where most values are at a detection limit, only the tails show a spread.
        deviation = max((upper - lower) / 2.56, (high - low) / 6)
        if deviation == 0:
            return cls(np.nan, np.nan, np.nan, np.nan)
        return cls(*np.round([median, deviation, low, high], 1 - int(np.floor(np.log10(deviation)))).tolist())


class Labels(NamedTuple):
    """A column's common labels, and the share of subjects who had a rarer one."""

    common: tuple[Any, ...]
    rare_share: float


@dataclass(frozen=True)
class TrainingSummary:
    """An entry for each of `names` in the last axis of every array.

    `spreads` are those of the subjects' first and last values, (2, 4, n), on the log scale where a column is `logged`.
    `bounds` are its range, and `unmeasured` the shares without a value in their first 1, 2, 4, ... rows. `kept_up` is
    the share of later rows with a value, or of subjects with one in their last two rows if that is less. `gaps` is the
    spread of the log of subjects' mean time between rows.
    """

    names: list[Hashable]
    described: dict[str, FloatArray]
    logged: BoolArray
    coded: BoolArray
    spreads: FloatArray
    bounds: FloatArray
    unmeasured: FloatArray
    kept_up: FloatArray
    labels: dict[Hashable, Labels]
    gaps: Spread
    rows_per_subject: float

    @classmethod
    def of(cls, table: VisitTable, frame: pd.DataFrame, columns: Sequence[Column]) -> "TrainingSummary":
        """Summarise the columns that a model uses."""
        names = [column.name for column in columns]
        values = Values.of(table, names, _MOST_SUBJECTS)
        matrix, known = values.matrix, ~np.isnan(values.matrix)
        labels = {own.name: _labels(own, table) for own in columns if _holds_text(own, table, frame)}
        numeric = np.array([name not in labels for name in names], dtype=bool)
        n_distinct = [len(pd.unique(own[rows])) for own, rows in zip(matrix.T, known.T, strict=True)]
        coded = numeric & (np.array(n_distinct) <= _MOST_CODES)
        # A few impossible values do not make a concentration a signed quantity.
        logged = numeric & ~coded & ((matrix < 0).sum(axis=0) <= 0.01 * known.sum(axis=0))
        spreads = np.array([[Spread.of(own) for own in end.T] for end in values.ends(logged)]).reshape(
            2, -1, 4
        )
        least, greatest = (own.reduceat(matrix, values.starts).T for own in (np.fmin, np.fmax))
        bounds = np.array([*map(_range, least, greatest)]).reshape(-1, 2).T

        first = values.end_rows(known)[0]
        waited = np.where(first < 0, np.inf, first - values.starts[:, None])
        unmeasured = []
        for n_rows in 2 ** np.arange(_N_DOUBLINGS):
            own = waited[values.n_rows >= n_rows]
            unmeasured.append(((own >= n_rows).sum(axis=0) + 0.5) / (len(own) + 0.5))
        later = np.delete(known, values.starts, axis=0), values.in_last_rows()
        kept_up = np.round(np.minimum(*(own.sum(axis=0) / max(len(own), 1) for own in later)), 2)
        described = values.describe()
        described["median"] = np.where(numeric & ~np.isnan(bounds[0]), described["median"], np.nan)
        return cls(
            names,
            {name: np.array([float(f"{value:.3g}") for value in own]) for name, own in described.items()},
            logged,
            coded,
            np.where((numeric & ~coded)[:, None], spreads, np.nan).swapaxes(1, 2),
            np.where(numeric, bounds, np.nan),
            np.minimum.accumulate(unmeasured),
            np.where([own.role == "state" for own in columns], 0, kept_up),  # a blank state is no change
            labels,
            Spread.of(log_gaps(table)),
            table.n_rows / table.n_subjects,
        )


def log_gaps(table: VisitTable) -> FloatArray:
    """Give the log of the mean time between rows, for the subjects who have several."""
    spans = table.time[table.last_rows] - table.time[table.first_rows]
    return np.log(spans[spans > 0] / (np.diff(table.offsets) - 1)[spans > 0])


def _holds_text(column: Column, table: VisitTable, frame: pd.DataFrame) -> bool:
    """Whether a column came as labels. Numbers that serve as labels are summarised as numbers."""
    if column.levels:
        return get_column(frame, column.name).dtype.kind not in "fiub"
    return isinstance(table.columns[column.name], pd.Categorical)


def _labels(column: Column, table: VisitTable) -> Labels:
    if column.levels:
        return Labels(column.levels, 0.0)
    values = table.columns[column.name]
    pairs = np.unique((table.subject * len(values.categories) + values.codes)[values.codes >= 0])
    subject, code = np.divmod(pairs, len(values.categories))
    # A hazard with a term for each label holds the rare ones anyway.
    common = (
        np.bincount(code, minlength=len(values.categories)) >= _FEWEST_WITH_LABEL
    ) | values.categories.isin(column.labels)
    return Labels(tuple(values.categories[common]), len(np.unique(subject[~common[code]])) / table.n_subjects)


def _range(least: FloatArray, greatest: FloatArray) -> tuple[float, float]:
    """Give round bounds for all values but the most extreme subjects', from each subject's least and greatest."""
    least, greatest = np.sort(least[~np.isnan(least)]), np.sort(greatest[~np.isnan(greatest)])
    if len(least) < FEWEST_SUBJECTS:
        return np.nan, np.nan
    low, high = least[_TRIMMED], greatest[-1 - _TRIMMED]
    bounds = []
    for value, outwards in ((low, np.floor), (high, np.ceil)):
        # Two digits of the width, or of a bound that is smaller than that.
        size = min(high - low, abs(value) or np.inf) or 1.0
        digits = 1 - int(np.floor(np.log10(size)))
        bounds.append(round(float(outwards(round(value * 10.0**digits, 6))) / 10.0**digits, digits))
    return bounds[0], bounds[1]
