"""Fit the Gaussian processes: `Brownian`, `OrnsteinUhlenbeck`, `LinearMixed` and `CarryForward`."""

from dataclasses import replace
from typing import Any

import numpy as np

from visitwise._base.cache import remember_in
from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.compiled.kernels import thread_count
from visitwise._numerics.markers.gaussian.fit import Histories, fit_process
from visitwise._numerics.markers.gaussian.kalman import REPLACE_ALL, REPLACE_NONE
from visitwise._numerics.markers.gaussian.state_space import StateSpace
from visitwise._numerics.memory import require_memory
from visitwise._numerics.scaling import Scaling, dependent_columns
from visitwise._tables import messages
from visitwise._tables.design import INTERCEPT, check_rank, refuse_dependent
from visitwise._tables.visits import VisitTable
from visitwise.trajectories._forecaster import FirstStage
from visitwise.trajectories._specification import (
    Specification,
    check_measured,
    learn_mean,
    usual_followup,
    warn_if_noise,
    warn_never_repeated,
)
from visitwise.trajectories.gaussian._process import FittedProcess
from visitwise.trajectories.gaussian._report import parameter_names

# Seconds of one core for a step of the forward derivatives and of the backward sweep, from the benchmark's machine.
_FORWARD_STEP, _BACKWARD_STEP = 4e-10, 3e-9


def fit_gaussian(table: VisitTable, spec: Specification, weights: FloatArray, memory: Any) -> FirstStage:
    """Standardise, check that the parameters can be told apart, and maximise the likelihood."""
    (design, matrix), markers = learn_mean(table, spec), spec.markers
    time_scale = usual_followup(table, weights)
    space = spec.process._state_space(len(markers), len(design.names), time_scale)
    # The derivatives of the state's covariance, and the information.
    n_values = 3 * (space.n_markers * space.n_blocks) ** 2 * (space.n_params - space.parts["mean"].stop)
    require_memory(
        n_values + 3 * space.n_params**2,
        f"{type(spec.process).__name__}() with {len(markers):,} markers and {len(design.names):,} terms in their mean",
        "Name fewer markers, or use process=MultiScale(), which takes hundreds.",
    )

    center, scale = np.empty((2, len(markers)))
    for k, name in enumerate(markers):
        check_measured(name, column := table.columns[name])
        rows = np.flatnonzero(~np.isnan(column))
        center[k] = np.average(column[rows], weights=(weight := weights[table.subject[rows]]))
        scale[k] = np.sqrt(np.average((column[rows] - center[k]) ** 2, weights=weight))
    scalings = Scaling.of(matrix), Scaling(center * (INTERCEPT in design.names), scale, None)
    fitted = FittedProcess(
        markers, design, *scalings, float(table.time.mean()), time_scale, np.zeros(0), space
    )
    data = fitted.histories(table, weights)
    levels = np.full(len(design.names), space.replace == REPLACE_ALL)
    if space.replace != REPLACE_ALL:
        _warn_if_slow(space, data)
        _check_identified(data, fitted)
        if space.replace != REPLACE_NONE and not space.reverts:
            levels = _level_terms(data, fitted)

    fit = fit_process(space, data, levels, remember_in(memory))
    fitted = replace(fitted, params=fit.params)
    warn_unconverged(
        fit.solution, parameter_names(fitted), "trajectory model", "Try a simpler process or fewer markers."
    )
    if space.noisy:
        warn_if_noise(markers, *_own_and_noise_variances(fitted))
    return FirstStage(
        fitted, fit.influence, fit.log_likelihood + fitted.log_jacobian(data), fit.solution.n_iter
    )


def _warn_if_slow(space: StateSpace, data: Histories) -> None:
    """Say before a fit starts that it will take over ten minutes."""
    steps = float(np.count_nonzero(~np.isnan(data.markers))) * (space.n_markers * space.n_blocks) ** 2
    # A search takes a few passes of the derivatives in all parameters, and about as many gradients as there are of
    # those.
    seconds = steps * space.n_params * (6 * _FORWARD_STEP + _BACKWARD_STEP) / thread_count()
    if seconds > 600:
        messages.warn(
            f"This process has {space.n_params:,} parameters for {space.n_markers} markers, and its fit "
            f"will take about {seconds / 60:,.0f} minutes. process=MultiScale() takes time in proportion "
            "to the markers."
        )


def _check_identified(data: Histories, fitted: FittedProcess) -> None:
    """Refuse the data on which a Gaussian likelihood has no maximum."""
    names, argument = fitted.design.names, fitted.design.formula.argument
    advice = "Remove one of them, or give the process a simpler mean, as in Brownian(mean='time')."
    for k, name in enumerate(fitted.markers):
        earlier, later = data.repeats(k)
        if len(later) == 0:
            warn_never_repeated(name)
        elif (data.markers[earlier, k] == data.markers[later, k]).all():
            raise ValueError(f"The marker {name!r} never changes within a subject. Make it a covariate.")
        measured = ~np.isnan(data.markers[:, k])
        both = np.column_stack([data.design[measured], data.markers[measured, k]])
        where = f"{argument}, in the rows where {name!r} is measured,"
        refuse_dependent(
            dependent_columns(both.T @ both / len(both)), [*names, str(name)], where, len(both), advice
        )
    complete = data.markers[~np.isnan(data.markers).any(axis=1)]
    if len(complete) >= max(len(data.markers) / 2, len(fitted.markers) + 2):
        check_rank(complete, [str(name) for name in fitted.markers], "markers", baseline=True)


def _own_and_noise_variances(fitted: FittedProcess) -> tuple[FloatArray, FloatArray]:
    """Give each marker's variance between subjects after a follow-up of the usual length, and that of its noise."""
    space, model = fitted.space, fitted.space.dynamics(fitted.params)
    own = np.diag(model.initial).reshape(-1, space.n_markers).sum(axis=0)
    if not space.reverts:
        own = own + np.diag(model.diffusion) * (np.log1p(space.log_unit) if space.log_unit else 1.0)
    return own, model.noise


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
