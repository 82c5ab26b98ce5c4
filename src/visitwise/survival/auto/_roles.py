"""Which columns of a table are markers, which are covariates, and which cannot be used."""

import re
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._tables import messages
from visitwise._tables.columns import Column, get_column, holds_dates
from visitwise._tables.formula import ALIAS, Formula
from visitwise._tables.outcomes import read_subject_outcomes
from visitwise._tables.visits import VisitTable, comparable, read_visits
from visitwise.survival._data.cohort import entry_columns
from visitwise.survival._data.leaks import find_leaks
from visitwise.trajectories._marker_kinds import marker_levels
from visitwise.trajectories._specification import check_one_role


class Roles(NamedTuple):
    """The markers with their labels, the covariates, and why each other column was set aside."""

    markers: dict[Hashable, tuple[Any, ...]]
    covariates: list[Column]
    set_aside: dict[Hashable, str]


def read_roles(estimator: Any, frame: pd.DataFrame, y: Any) -> Roles:
    """Take the columns that the arguments name. Of the others, those that change within subjects are markers."""
    keys = [estimator.id_col, estimator.time_col]
    if None in keys:
        raise ValueError("Trajectories need both id_col and time_col. Name those columns of X.")
    covariates, markers = (
        _named_covariates(estimator.covariates, frame, estimator.time_col),
        estimator.markers,
    )
    taken = [*keys, *(column.name for column in covariates)]
    if markers is not None:
        markers = (
            [markers] if isinstance(markers, str) or not isinstance(markers, Iterable) else list(markers)
        )
        check_one_role(markers, taken)
        return _with_labels(markers, covariates, {}, frame)

    taken += [column.name for column in entry_columns(estimator.entry)]
    others = [name for name in frame.columns if name not in taken]
    set_aside = {name: "it holds dates" for name in others if holds_dates(get_column(frame, name))}
    columns = [Column(name, "any", allow_missing=True) for name in others if name not in set_aside]
    table = read_visits(frame, columns, id_col=estimator.id_col, time_col=estimator.time_col, merge=False)
    leaks = find_leaks(table, read_subject_outcomes(y, frame, table), estimator.time_col)
    set_aside |= {name: f"it is a leak, which gives away y's {part}" for name, part in leaks.items()}
    markers = [column.name for column in columns if column.name not in leaks and _changes(table, column.name)]
    steady = [column for column in columns if column.name not in [*leaks, *markers]]
    if estimator.covariates is None:
        covariates = steady
    else:
        set_aside |= {
            column.name: "it never changes within a subject, and covariates does not name it"
            for column in steady
        }
    return _with_labels(markers, covariates, set_aside, frame)


def _named_covariates(terms: Any, frame: pd.DataFrame, time_col: Hashable) -> list[Column]:
    formula = Formula.parse(terms, frame, time_col=time_col, argument="covariates")
    if re.sub(r"C\(\s*\)|[+1\s]", "", ALIAS.sub("", formula.text)) or any(
        v.kind != "column" for v in formula.variables.values()
    ):
        messages.warn(
            f"This predictor learns transformations and interactions itself, so of covariates={terms!r} it takes "
            "only the columns."
        )
    return [column._replace(allow_missing=True) for column in formula.columns if column.name != time_col]


def _changes(table: VisitTable, name: Hashable) -> bool:
    """Whether any subject has two different values, missing ones apart."""
    rows = np.flatnonzero(~pd.isna(table.columns[name]))
    values = comparable(table.columns[name])[rows]
    return bool(((values[1:] != values[:-1]) & (np.diff(table.subject[rows]) == 0)).any())


def _with_labels(
    markers: list[Hashable], covariates: list[Column], set_aside: dict[Hashable, str], frame: pd.DataFrame
) -> Roles:
    """Labels without an order have no trajectory, so the latest counts as a covariate."""
    levels = {name: marker_levels(get_column(frame, name)) for name in markers}
    unordered = [Column(name, "label", allow_missing=True) for name in markers if levels[name] is None]
    return Roles(
        {name: own for name, own in levels.items() if own is not None}, covariates + unordered, set_aside
    )
