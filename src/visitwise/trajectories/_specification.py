"""An estimator's markers, mean and process, read against a table."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.markers.multiscale.fit import MARKER_SEARCH, Search
from visitwise._numerics.scaling import Scaling, dependent_columns, independent_columns
from visitwise._tables import messages
from visitwise._tables.columns import AS_OF, Column, get_column
from visitwise._tables.design import Design, check_rank
from visitwise._tables.formula import Formula, Terms, column_label
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._marker_kinds import read_marker_levels
from visitwise.trajectories._processes import Brownian, MultiScale, Process

# A marker is pure noise if its variance between subjects is below this share of its noise's.
_NOISE_SHARE = 0.03


@dataclass(frozen=True)
class MarkerSettings:
    """The arguments of a fit that say what the trajectories are."""

    markers: Any
    covariates: Terms
    process: Any
    id_col: Hashable
    time_col: Hashable

    def require_keys(self, frame: pd.DataFrame) -> list[Hashable]:
        """Check that a frame has the id and the time, and give their names."""
        if self.id_col is None or self.time_col is None:
            raise ValueError("Trajectories need both id_col and time_col. Name those columns of X.")
        get_column(frame, self.id_col, "id_col")
        get_column(frame, self.time_col, "time_col")
        return [self.id_col, self.time_col]

    @property
    def named_markers(self) -> list[Hashable] | None:
        """The markers as a list, unless they are left to the table."""
        if isinstance(self.markers, Iterable) and not isinstance(self.markers, str):
            return list(self.markers)
        return None if self.markers is None else [self.markers]


@dataclass(frozen=True)
class Specification:
    """An estimator's markers, covariates and process, read against the columns of X.

    `levels` are the labels of the markers that have some. If the hazard is `penalised`, it takes constant covariates,
    and so the default mean does without them.
    """

    markers: list[Hashable]
    covariates: Formula
    mean: Formula
    process: Process
    levels: dict[Hashable, tuple[Any, ...]]
    penalised: bool = False
    marker_search: Search = MARKER_SEARCH  # of `MultiScale`'s searches

    @classmethod
    def read(
        cls,
        settings: MarkerSettings,
        frame: pd.DataFrame,
        *,
        penalised: bool = False,
        reserved: Iterable[Hashable] = (),
    ) -> "Specification":
        """Check the arguments and parse the formulas. The `reserved` columns have other roles, and are no markers."""
        keys = settings.require_keys(frame)
        time_col = settings.time_col
        process = Brownian() if settings.process is None else settings.process
        if not isinstance(process, Process):
            raise ValueError(
                "process must be an instance such as MultiScale(), Brownian(), OrnsteinUhlenbeck(), LinearMixed() or "
                f"CarryForward(); got {process!r}."
            )
        covariates = Formula.parse(settings.covariates, frame, time_col=time_col, argument="covariates")
        if process.mean is None:
            mean = covariates.with_time()
        else:
            mean = Formula.parse(process.mean, frame, time_col=time_col, argument="the process's mean")

        taken = keys + [
            column.name for column in covariates.columns + mean.columns if not column.allow_missing
        ]
        markers = settings.named_markers
        if markers is None:
            markers = [name for name in frame.columns if name not in [*taken, *reserved, AS_OF]]
        check_one_role(markers, taken)
        levels = read_marker_levels(frame, markers) if isinstance(process, MultiScale) else {}
        return cls(markers, covariates, mean, process, levels, penalised)

    @property
    def columns(self) -> list[Column]:
        """The columns that the trajectories need."""
        return marker_columns(self.markers, self.levels) + self.mean.columns


def learn_mean(table: VisitTable, spec: Specification) -> tuple[Design, FloatArray]:
    """Learn the terms of the markers' mean, and give their matrix."""
    by_default = spec.mean.argument == "covariates"
    design = Design.learn(spec.mean, table, allow_constant=by_default and spec.penalised)
    matrix = design.matrix(table)
    if by_default:
        # The default mean has a term in time, which a spline in time or a single visit time makes redundant.
        standard = Scaling.of(matrix).apply(matrix)
        is_time = np.array(design.names) == column_label(spec.mean.time_col)
        kept = ~(is_time & dependent_columns(standard.T @ standard / len(standard)))
        for name in spec.markers if spec.penalised else ():
            measured = standard[np.ix_(~pd.isna(table.columns[name]), kept)]
            if len(measured) and dependent_columns(gram := measured.T @ measured / len(measured)).any():
                kept[kept] = independent_columns(gram, tolerance=1e-12)
        design, matrix = design.select(kept), matrix[:, kept]
    check_rank(matrix, design.names, spec.mean.argument)
    return design, matrix


def check_one_role(markers: list[Hashable], taken: list[Hashable]) -> None:
    """Refuse a marker that is listed twice, or is among the columns that have other roles."""
    if twice := [name for name in dict.fromkeys(markers) if name in taken or markers.count(name) > 1]:
        raise ValueError(
            f"The marker {messages.some(twice)} is listed twice, or is also a covariate or a key column. "
            "Give each column one role."
        )


def marker_columns(markers: list[Hashable], levels: dict[Hashable, tuple[Any, ...]]) -> list[Column]:
    """List the markers as columns to ask `read_visits` for."""
    return [Column(name, allow_missing=True, levels=levels.get(name, ())) for name in markers]


def usual_followup(table: VisitTable, weights: FloatArray) -> float:
    """Give the mean time from a first visit to a last, which is the filters' unit."""
    spans = table.time[table.last_rows] - table.time[table.first_rows]
    if not spans.any():
        return float(np.ptp(table.time)) or 1.0
    return float(np.average(spans, weights=weights * (spans > 0)))


def check_measured(name: Hashable, column: FloatArray) -> None:
    """Refuse a marker without two different values."""
    measured = column[~np.isnan(column)]
    if len(measured) == 0:
        raise ValueError(f"The marker {name!r} is never measured: it is NaN in all rows. Leave it out.")
    if np.ptp(measured) == 0:
        raise ValueError(f"The marker {name!r} is constant: it is always {measured[0]:g}. Leave it out.")


def warn_never_repeated(name: Hashable) -> None:
    """Warn about a marker that no subject has twice."""
    messages.warn(
        f"No subject has two measurements of {name!r}, so nothing is known about how it moves, and the "
        "variances of its forecasts are arbitrary. Make it a covariate, or use CarryForward()."
    )


def warn_if_noise(markers: list[Hashable], own_variance: FloatArray, noise: FloatArray) -> None:
    """Name the markers whose measurements a fit takes to say nothing of their subjects."""
    if noisy := [name for k, name in enumerate(markers) if own_variance[k] < _NOISE_SHARE * noise[k]]:
        messages.warn(
            f"The marker {messages.some(noisy)} is fitted as pure noise: one measurement says almost nothing about the "
            "next. Its forecast is then the mean formula, so in a hazard it takes over the covariates' effects. If it "
            "records changes of state, use CarryForward() or make it a covariate; otherwise leave it out."
        )
