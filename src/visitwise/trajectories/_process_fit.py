"""From an estimator's arguments and a table to a fitted process."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from visitwise._base.cache import remember_in
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.markers.kalman import REPLACE_ALL, REPLACE_NONE
from visitwise._numerics.markers.process_fit import Histories, ProcessFit, fit_process
from visitwise._numerics.scaling import Scaling, dependent_columns, independent_columns
from visitwise.tables import messages
from visitwise.tables.columns import Column, get_column
from visitwise.tables.design import INTERCEPT, Design, check_rank, refuse_dependent
from visitwise.tables.formula import Formula, column_label
from visitwise.tables.visits import VisitTable
from visitwise.trajectories._forecaster import FittedProcess
from visitwise.trajectories._processes import Brownian, Process, ProcessEstimator

# A marker is pure noise if its variance between subjects is below this share of its noise's.
_NOISE_SHARE = 0.03


@dataclass(frozen=True)
class Specification:
    """An estimator's markers, covariates and process, read against the columns of X.

    If the hazard is `penalised`, it takes constant covariates, and so the default mean does without them.
    """

    markers: list[Hashable]
    covariates: Formula
    mean: Formula
    process: Process
    penalised: bool = False

    @classmethod
    def read(
        cls, estimator: ProcessEstimator, frame: pd.DataFrame, *, penalised: bool = False
    ) -> "Specification":
        """Check the arguments and parse the formulas."""
        keys, time_col = [estimator.id_col, estimator.time_col], estimator.time_col
        if None in keys:
            raise ValueError("Trajectories need both id_col and time_col. Name those columns of X.")
        for argument, key in zip(("id_col", "time_col"), keys, strict=True):
            get_column(frame, key, argument)
        process = Brownian() if estimator.process is None else estimator.process
        if not isinstance(process, Process):
            raise ValueError(
                "process must be an instance such as Brownian(), OrnsteinUhlenbeck(), LinearMixed() or "
                f"CarryForward(); got {process!r}."
            )
        covariates = Formula.parse(estimator.covariates, frame, time_col=time_col, argument="covariates")
        if process.mean is None:
            mean = covariates.with_time()
        else:
            mean = Formula.parse(process.mean, frame, time_col=time_col, argument="the process's mean")

        taken = keys + [
            column.name for column in covariates.columns + mean.columns if not column.allow_missing
        ]
        markers = estimator.markers
        if markers is None:
            markers = [name for name in frame.columns if name not in taken]
        markers = (
            [markers] if isinstance(markers, str) or not isinstance(markers, Iterable) else list(markers)
        )
        if not markers:
            raise ValueError("There are no markers. Name at least one column of X in markers.")
        if twice := [name for name in dict.fromkeys(markers) if name in taken or markers.count(name) > 1]:
            raise ValueError(
                f"The marker {messages.some(twice)} is listed twice, or is also a covariate or a key column. "
                "Give each column one role."
            )
        return cls(markers, covariates, mean, process, penalised)

    @property
    def columns(self) -> list[Column]:
        """The columns that the trajectories need."""
        return [Column(name, allow_missing=True) for name in self.markers] + self.mean.columns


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


def fit_trajectories(table: VisitTable, spec: Specification, memory: Any) -> tuple[FittedProcess, ProcessFit]:
    """Standardise, check that the parameters can be told apart, and maximise the likelihood."""
    (design, matrix), markers, process = learn_mean(table, spec), spec.markers, spec.process
    values = table.numbers(markers)
    spans = table.time[table.last_rows] - table.time[table.first_rows]
    time_scale = float(spans[spans > 0].mean()) if spans.any() else float(np.ptp(table.time)) or 1.0
    space = process._state_space(len(markers), len(design.names), time_scale)

    _check_measured(values, markers)
    center = np.nanmean(values, axis=0) * (INTERCEPT in design.names)
    scalings = Scaling.of(matrix), Scaling(center, np.nanstd(values, axis=0), None)
    fitted = FittedProcess(
        markers, design, *scalings, float(table.time.mean()), time_scale, space, np.zeros(0)
    )
    data = fitted.histories(table)
    levels = np.full(len(design.names), space.replace == REPLACE_ALL)
    if space.replace != REPLACE_ALL:
        _check_identified(data, fitted)
        if space.replace != REPLACE_NONE and not space.reverts:
            levels = _level_terms(data, fitted)

    fit = fit_process(space, data, levels, remember_in(memory))
    _warn_if_noise(fit.params, data, fitted)
    total = fit.log_likelihood + fitted.log_jacobian(data)
    return replace(fitted, params=fit.params), replace(fit, log_likelihood=total)


def _check_measured(values: FloatArray, markers: list[Hashable]) -> None:
    for name, column in zip(markers, values.T, strict=True):
        measured = column[~np.isnan(column)]
        if len(measured) == 0:
            raise ValueError(f"The marker {name!r} is never measured: it is NaN in all rows. Leave it out.")
        if np.ptp(measured) == 0:
            raise ValueError(f"The marker {name!r} is constant: it is always {measured[0]:g}. Leave it out.")


def _check_identified(data: Histories, fitted: FittedProcess) -> None:
    """Refuse the data on which a Gaussian likelihood has no maximum."""
    names, argument = fitted.design.names, fitted.design.formula.argument
    mend = "Remove one of them, or give the process a simpler mean, as in Brownian(mean='time')."
    for k, name in enumerate(fitted.markers):
        earlier, later = data.repeats(k)
        if len(later) == 0:
            messages.warn(
                f"No subject has two measurements of {name!r}, so nothing is known about how it moves, and the "
                "variances of its forecasts are arbitrary. Make it a covariate, or use CarryForward()."
            )
        elif (data.markers[earlier, k] == data.markers[later, k]).all():
            raise ValueError(f"The marker {name!r} never changes within a subject. Make it a covariate.")
        measured = ~np.isnan(data.markers[:, k])
        both = np.column_stack([data.design[measured], data.markers[measured, k]])
        where = f"{argument}, in the rows where {name!r} is measured,"
        refuse_dependent(
            dependent_columns(both.T @ both / len(both)), [*names, str(name)], where, len(both), mend
        )
    complete = data.markers[~np.isnan(data.markers).any(axis=1)]
    if len(complete) >= max(len(data.markers) / 2, len(fitted.markers) + 2):
        check_rank(complete, [str(name) for name in fitted.markers], "markers", baseline=True)


def _warn_if_noise(params: FloatArray, data: Histories, fitted: FittedProcess) -> None:
    """Name the markers whose measurements the fit takes to say nothing of their subjects."""
    space = fitted.space
    if not space.noisy:
        return
    model, d = space.dynamics(params), space.n_markers
    # The subjects' own variance, after a follow-up of the usual length, which is the unit of time here.
    own = np.diag(model.initial).reshape(-1, d).sum(axis=0)
    if not space.reverts:
        own = own + np.diag(model.diffusion) * (np.log1p(space.log_unit) if space.log_unit else 1.0)
    if noise := [name for k, name in enumerate(fitted.markers) if own[k] < _NOISE_SHARE * model.noise[k]]:
        messages.warn(
            f"The marker {messages.some(noise)} is fitted as pure noise: one measurement says almost nothing about the "
            "next. Its forecast is then the mean formula, so in a hazard it takes over the covariates' effects. If it "
            "records changes of state, use CarryForward() or make it a covariate; otherwise leave it out."
        )


def _level_terms(data: Histories, fitted: FittedProcess) -> BoolArray:
    """Mark the terms that never change within a subject, which cancel from a Brownian motion's steps."""
    steps = np.diff(data.design, axis=0)[np.diff(data.subject) == 0]
    levels = np.asarray((np.abs(steps) < 1e-10).all(axis=0))
    if not levels.all():
        names = [name for name, level in zip(fitted.design.names, levels, strict=True) if not level]
        where = f"{fitted.design.formula.argument}, within subjects,"
        steps = steps[:, ~levels] / np.sqrt(np.mean(steps[:, ~levels] ** 2, axis=0))
        refuse_dependent(dependent_columns(steps.T @ steps / len(steps)), names, where, len(steps))
    return levels
