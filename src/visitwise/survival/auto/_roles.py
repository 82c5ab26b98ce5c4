"""Which columns of a table are markers, which are covariates, and which cannot be used."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from visitwise._tables import messages
from visitwise._tables.columns import AS_OF, Column, get_column, holds_dates, read_values
from visitwise._tables.formula import ALIAS, Formula
from visitwise._tables.visits import VisitTable, comparable
from visitwise.survival._data.cohort import entry_columns
from visitwise.survival._data.leaks import find_leaks
from visitwise.survival._data.training import Sample, Settings, Training
from visitwise.survival.auto._features import Covariate
from visitwise.survival.auto._presets import Preset
from visitwise.trajectories._marker_kinds import marker_levels
from visitwise.trajectories._processes import MultiScale
from visitwise.trajectories._specification import Specification, check_one_role, marker_columns


class Roles(NamedTuple):
    """The markers, the covariates, and why each other column was set aside."""

    markers: list[Hashable]
    covariates: list[Column]
    set_aside: dict[Hashable, str]


def read_training(
    settings: Settings, frame: pd.DataFrame, y: Any, sample_weight: Any, preset: Preset
) -> tuple[Training, Specification, list[Covariate]]:
    """Read the columns that the arguments name, or else all, and set aside those that cannot be used."""
    keys = settings.require_keys(frame)
    named = _named_covariates(settings.covariates, frame, settings.time_col)
    taken = [*keys, *(column.name for column in named)]
    markers = settings.named_markers
    roles = Roles(markers or [], named, {})
    check_one_role(roles.markers, taken)
    taken += [column.name for column in entry_columns(settings.entry)] + [AS_OF]
    free = [name for name in frame.columns if name not in taken] if markers is None else []
    roles.set_aside.update({name: "it holds dates" for name in free if holds_dates(get_column(frame, name))})
    free = [name for name in free if name not in roles.set_aside]
    columns = [Column(name, "any") for name in roles.markers + free] + [*named, Column(settings.time_col)]
    sample = Sample.read(settings, frame, y, sample_weight, columns)
    roles = _with_free_columns(roles, free, sample, as_covariates=settings.covariates is None)

    # Labels without an order have no trajectory, so the latest counts as a covariate.
    labels = {name: marker_levels(get_column(frame, name)) for name in roles.markers}
    markers = [name for name, own in labels.items() if own is not None]
    held = roles.covariates + [Column(name, "label", True) for name in labels if name not in markers]
    levels = {name: own for name, own in labels.items() if own}
    columns = [*marker_columns(markers, levels), Column(settings.time_col)]
    sample = sample._replace(table=_as_numbers(sample.table, columns))
    data = Training.of(replace(settings, markers=markers), sample, columns, held, free).with_counts()

    covariates = [Covariate.learn(column, data.table, data.weights) for column in held]
    set_aside = roles.set_aside | _uninformative(data.table, markers, covariates)
    if set_aside:
        listed = "; ".join(f"{name!r}, as {reason}" for name, reason in set_aside.items())
        messages.warn(
            f"These columns were set aside: {listed}. Leave them out of X, or name the columns to use."
        )
    no_terms = Formula.parse([], frame, time_col=settings.time_col, argument="covariates")
    markers = [name for name in markers if name not in set_aside]
    process = MultiScale(correlated=preset.correlated)
    spec = Specification(
        markers,
        no_terms,
        no_terms.with_time(),
        process,
        levels,
        penalised=True,
        marker_search=preset.marker_search,
    )
    return data, spec, [covariate for covariate in covariates if covariate.kinds]


def _with_free_columns(roles: Roles, free: list[Hashable], sample: Sample, *, as_covariates: bool) -> Roles:
    """Of the columns that no argument names, those that change within subjects are markers."""
    leaks = find_leaks(sample.table, sample.outcomes, free)
    set_aside = roles.set_aside | {
        name: f"it is a leak, which gives away y's {part}" for name, part in leaks.items()
    }
    markers = [name for name in free if name not in leaks and _changes(sample.table, name)]
    steady = [name for name in free if name not in [*leaks, *markers]]
    covariates = [Column(name, "any", allow_missing=True) for name in steady if as_covariates]
    if not as_covariates:
        set_aside |= dict.fromkeys(
            steady, "it never changes within a subject, and covariates does not name it"
        )
    return Roles(roles.markers + markers, roles.covariates + covariates, set_aside)


def _as_numbers(table: VisitTable, markers: list[Column]) -> VisitTable:
    """Turn the markers that were read as labels into numbers or positions."""
    numbers = {
        column.name: read_values(pd.Series(values), column, lambda marked: table.ids[table.subject[marked]])
        for column in markers
        if isinstance(values := table.columns[column.name], pd.Categorical)
    }
    return replace(table, columns=table.columns | numbers)


def _uninformative(
    table: VisitTable, markers: list[Hashable], covariates: list[Covariate]
) -> dict[Hashable, str]:
    reasons = {}
    for name in markers:
        values = table.columns[name]
        if np.isnan(values).all():
            reasons[name] = "it is never measured"
        elif np.nanmin(values) == np.nanmax(values):
            reasons[name] = "it is constant"
    rare = [covariate.column.name for covariate in covariates if not covariate.kinds]
    return reasons | dict.fromkeys(rare, "it is constant, empty, or all rare labels")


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
