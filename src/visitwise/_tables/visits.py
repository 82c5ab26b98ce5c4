"""The visit table: the one checked, sorted form of every estimator's input."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.times import merge_ties, precision, snap, time_slack
from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column, read_ids, read_values
from visitwise._tables.units import units_of


@dataclass(frozen=True)
class VisitTable:
    """Rows sorted by subject and time, one per subject and time.

    Attributes
    ----------
    ids : Index of shape (n_subjects,)
        The subjects' ids, sorted.
    subject, time : ndarray of shape (n_rows,)
        Each row's position in `ids`, and its time.
    offsets : ndarray of shape (n_subjects + 1,)
        Subject i has the rows ``offsets[i] : offsets[i + 1]``.
    columns : dict
        The columns that were asked for, as float64 arrays or Categoricals. Never write to them.
    y : ndarray of shape (n_rows,) or (n_rows, n_outcomes), or None
        The numeric outcome.
    user_rows : ndarray of shape (n_user_rows,)
        The row that stands for each of the user's: ``values[user_rows]`` is in the user's order.
    unit : str or None
        The unit of `time`, if the frame named it.
    """

    ids: pd.Index
    subject: IntArray
    time: FloatArray
    offsets: IntArray
    columns: dict[Hashable, Any]
    y: FloatArray | None
    user_rows: IntArray
    unit: str | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows, after merging."""
        return len(self.time)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self.ids)

    @property
    def first_rows(self) -> IntArray:
        """Each subject's first row."""
        return self.offsets[:-1]

    @property
    def last_rows(self) -> IntArray:
        """Each subject's last row."""
        return self.offsets[1:] - 1

    def describe(self, rows: BoolArray | IntArray) -> str:
        """Write "3 rows of 2 subjects (ids 4, 9)" for a message."""
        return messages.rows(self.ids[self.subject[rows]])

    def numbers(self, names: Iterable[Hashable]) -> FloatArray:
        """Stack numeric columns side by side."""
        return np.column_stack([self.columns[name] for name in names])

    def varying(self, values: Any) -> pd.Index:
        """Give the ids of the subjects whose rows differ in some numbers or labels."""
        return self.ids[np.unique(self.subject[self.changes(values)])]

    def changes(self, values: Any) -> BoolArray:
        """Mark the rows whose number or label is not that of the subject's row before."""
        values = comparable(values)
        differs = np.r_[False, values[1:] != values[:-1]]
        differs[self.first_rows] = False
        return differs

    def per_subject(self, values: FloatArray, what: str) -> FloatArray:
        """Reduce values that must not differ within a subject to one for each."""
        if len(ids := self.varying(values)):
            raise ValueError(
                f"{what} differs between the rows of {messages.subjects(ids)}. "
                "Repeat one value on all of a subject's rows."
            )
        return values[self.first_rows]

    def by_subject(self, by_row: Any, *, rtol: float = 0.0) -> tuple[Any, pd.Index]:
        """Give each subject's value of numbers in the user's row order, and the ids of the rows that disagree."""
        subject = self.subject[self.user_rows]
        values = np.empty(self.n_subjects, dtype=by_row.dtype)
        values[subject] = by_row
        return values, self.ids[subject[np.abs(by_row - values[subject]) > rtol * np.abs(by_row)]]

    @cached_property
    def precision(self) -> float:
        """The share of a time's size that rounding may have changed."""
        return precision(self.time)

    def aligned(self, anchors: Any, share: float = 0.0) -> "VisitTable":
        """Move the visits that differ from one of some times by rounding alone onto it.

        `share` is those times' own `precision`.
        """
        return self._moved_to(snap(self.time, anchors, max(share, self.precision)))

    def aligned_by_subject(self, anchors: FloatArray, share: float) -> "VisitTable":
        """Do the same with one time for each subject."""
        own = anchors[self.subject]
        near = np.abs(self.time - own) <= max(share, self.precision) * np.abs(own)
        return self._moved_to(np.where(near, own, self.time))

    def _moved_to(self, time: FloatArray) -> "VisitTable":
        if np.array_equal(time, self.time):
            return self
        merged = np.flatnonzero(
            (np.diff(time) == 0) & (np.diff(self.time) != 0) & (np.diff(self.subject) == 0)
        )
        for rows in (merged, merged + 1):  # two visits of one subject stay two
            time[rows] = self.time[rows]
        return self if np.array_equal(time, self.time) else replace(self, time=time)

    def by(self, time: Any) -> BoolArray:
        """Mark the rows at or before a time, or each subject's own, rounding apart."""
        limit = time + self.slack(time)
        return self.time <= (limit[self.subject] if np.ndim(limit) else limit)

    def slack(self, time: Any) -> Any:
        """Give how far rounding may have moved a visit that is at a time."""
        return np.maximum(self.precision * np.abs(time), time_slack(0.0, np.abs(self.time).max(initial=0)))

    def last_row_by(self, time: Any) -> IntArray:
        """Find each subject's last row at or before `time`; -1 if there is none."""
        seen = np.bincount(self.subject[self.by(time)], minlength=self.n_subjects)
        return np.where(seen > 0, self.first_rows + seen - 1, -1)

    def last_known(self, known: BoolArray, *, inclusive: bool) -> IntArray:
        """Find the subject's last `known` row before each row, or at it if `inclusive`; else -1."""
        last = np.maximum.accumulate(np.where(known, np.arange(self.n_rows), -1))
        if not inclusive:
            last = np.r_[-1, last[:-1]]
        return np.where(last >= self.first_rows[self.subject], last, -1)

    def of_subjects(self, keep: BoolArray) -> "VisitTable":
        """Keep the rows of some subjects."""
        return self if keep.all() else self.select(keep[self.subject])

    def select(self, keep: BoolArray) -> "VisitTable":
        """Keep some rows, and the subjects who still have one. Other `user_rows` become -1."""
        counts = np.bincount(self.subject[keep], minlength=self.n_subjects)
        return VisitTable(
            ids=self.ids[counts > 0],
            subject=(np.cumsum(counts > 0) - 1)[self.subject[keep]],
            time=self.time[keep],
            offsets=np.r_[0, np.cumsum(counts[counts > 0])],
            columns={name: values[keep] for name, values in self.columns.items()},
            y=None if self.y is None else self.y[keep],
            user_rows=np.r_[np.where(keep, np.cumsum(keep) - 1, -1), -1][self.user_rows],
            unit=self.unit,
        )


def read_visits(
    frame: pd.DataFrame,
    columns: Iterable[Column] = (),
    *,
    id_col: Hashable | None,
    time_col: Hashable | None,
    y: FloatArray | None = None,
    merge: bool = True,
) -> VisitTable:
    """Check and sort a user's frame, and merge rows that share an id and a time.

    Without `time_col` all times are 0, and nothing is merged. `y` comes from `read_outcome`. Times that differ by
    rounding alone become equal.
    """
    codes, ids = read_ids(frame, id_col)
    time: Any = np.zeros(len(frame))
    if time_col is not None:
        series = get_column(frame, time_col, "time_col")
        time = read_values(series, Column(time_col), lambda marked: ids[codes[marked]])
        if (missing := np.isnan(time)).any():
            raise ValueError(
                f"The time column {time_col!r} is missing (NaN) in {messages.rows(ids[codes[missing]])}. "
                "Fill in the times or drop those rows."
            )
        time = merge_ties(time)

    step = np.diff(codes)
    in_order = ((step > 0) | ((step == 0) & (np.diff(time) >= 0))).all()
    order: Any = slice(None) if in_order else np.lexsort((time, codes))
    user_rows = np.empty(len(frame), dtype=np.int64)
    user_rows[order] = np.arange(len(frame))
    offsets = np.r_[0, np.cumsum(np.bincount(codes))]
    outcome = None if y is None else y[order]
    unit = units_of(frame).get(time_col)
    keys = VisitTable(ids, codes[order], np.array(time[order]), offsets, {}, outcome, user_rows, unit)
    return read_columns(keys, frame, columns, merge=merge and time_col is not None)


def read_columns(
    keys: VisitTable, frame: pd.DataFrame, columns: Iterable[Column], *, merge: bool = True
) -> VisitTable:
    """Read columns of the frame that a table came from. Rows that the table has dropped are not even checked."""
    rows = np.flatnonzero(keys.user_rows >= 0)
    visit = keys.user_rows[rows]
    order: Any = slice(None) if (np.diff(visit) >= 0).all() else np.argsort(visit, kind="stable")

    def read(column: Column) -> Any:
        series = get_column(frame, column.name)
        series = series if len(rows) == len(series) else series.iloc[rows]
        return read_values(series, column, lambda marked: keys.ids[keys.subject[visit[marked]]])[order]

    if len(rows) > keys.n_rows:  # each of a merged visit's rows has its own values
        user_rows = keys.user_rows.copy()
        user_rows[rows[order]] = np.arange(len(rows))
        subject = keys.subject[visit[order]]
        offsets = np.r_[0, np.cumsum(np.bincount(subject))]
        unmerged = VisitTable(
            keys.ids, subject, keys.time[visit[order]], offsets, {}, None, user_rows, keys.unit
        )
    else:
        unmerged = keys
    wanted = strictest(columns)
    table = replace(unmerged, columns={column.name: read(column) for column in wanted})
    return require_values(merge_repeats(table, wanted) if merge else table, wanted)


def require_values(table: VisitTable, columns: Iterable[Column]) -> VisitTable:
    """Refuse gaps in the columns that allow none."""
    for column in columns:
        if not column.allow_missing and (missing := pd.isna(table.columns[column.name])).any():
            raise ValueError(
                f"Column {column.name!r} is missing (NaN) in {table.describe(missing)}. Fill it in, by "
                "carrying each subject's last value forward or by imputation, or drop those rows."
            )
    return table


def comparable(values: Any) -> Any:
    """View numbers or labels as a plain array."""
    return values.codes if isinstance(values, pd.Categorical) else values


def strictest(columns: Iterable[Column]) -> list[Column]:
    """Combine the demands on a column that is asked for more than once."""
    wanted: dict[Hashable, Column] = {}
    for column in columns:
        other = wanted.get(column.name, column)
        kind = min(column.kind, other.kind, key=["number", "label", "any"].index)
        wanted[column.name] = column._replace(
            kind=kind,
            allow_missing=column.allow_missing and other.allow_missing,
            levels=column.levels or other.levels,
            labels=column.labels or other.labels,
            role=column.role or other.role,
        )
    return list(wanted.values())


def merge_repeats(table: VisitTable, wanted: list[Column]) -> VisitTable:
    """Make one row of those that share an id and a time."""
    is_first = np.concatenate([[True], (np.diff(table.subject) != 0) | (np.diff(table.time) != 0)])
    if is_first.all():
        return table
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    averaged: list[Hashable] = []
    affected = np.zeros(len(starts), dtype=bool)

    def combine(name: Hashable, values: FloatArray, measured: bool) -> FloatArray:
        known = np.add.reduceat(~np.isnan(values), starts, dtype=int)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        # A covariate is expected on each row; a measurement that is there twice was taken twice.
        clash = (known > 1 if measured else low < high).reshape(len(starts), -1).any(axis=1)
        if clash.any():
            averaged.append(name)
            affected[clash] = True
        return np.where(
            low < high, np.add.reduceat(np.nan_to_num(values), starts) / np.maximum(known, 1), low
        )

    columns: dict[Hashable, Any] = {}
    for column in wanted:
        values = table.columns[column.name]
        if isinstance(values, pd.Categorical):
            code = np.maximum.reduceat(values.codes, starts)
            clash = (values.codes >= 0) & (values.codes != code[group])
            if clash.any():
                raise ValueError(
                    f"Column {column.name!r} has different labels at one id and time, for "
                    f"{messages.subjects(table.ids[table.subject[clash]])}. Keep one label for each visit."
                )
            columns[column.name] = pd.Categorical.from_codes(code, dtype=values.dtype)
        elif column.role == "count":
            columns[column.name] = np.add.reduceat(values, starts)
            if (several := (np.add.reduceat(values > 0, starts, dtype=int) > 1)[group]).any():
                messages.warn(
                    f"{table.describe(several & (values > 0))} repeat an id and time, each with events in "
                    f"{column.name!r}; the counts were added up. If they are copies of one event, keep one."
                )
        else:
            columns[column.name] = combine(column.name, values, column.allow_missing)
    y = None if table.y is None else combine("y", table.y, True)
    if averaged:
        messages.warn(
            f"{table.describe(affected[group])} repeat an id and time, each with a value of "
            f"{messages.some(averaged)}; the values were averaged. Remove the repeats to choose otherwise."
        )
    return replace(table.select(is_first), columns=columns, y=y, user_rows=np.r_[group, -1][table.user_rows])
