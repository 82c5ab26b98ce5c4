"""Fit markers and events together: what the joint likelihood can take, its baseline's pieces, and its results."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from visitwise._base.estimator import warn_unconverged
from visitwise._numerics.arrays import FloatArray, IntArray, batches, sum_by_group
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.joint.likelihood import JointModel
from visitwise._numerics.joint.maximum import Batch, maximise_jointly, two_stage_start
from visitwise._numerics.sandwich import sandwich
from visitwise._numerics.scaling import weighted_quantile
from visitwise._tables import messages
from visitwise._tables.design import refuse_dependent
from visitwise._tables.units import read_times
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival.linear._joint_hazard import JointHazard
from visitwise.survival.linear._joint_spells import SpellMaker, Timeline
from visitwise.survival.linear._strata import Strata
from visitwise.survival.linear._terms import TermSettings
from visitwise.trajectories._forecaster import FirstStage, Trajectories
from visitwise.trajectories._processes import LinearMixed
from visitwise.trajectories._specification import Specification
from visitwise.trajectories.gaussian._process import FittedProcess
from visitwise.trajectories.gaussian._report import parameter_names

# Rows and points in time: few enough to stay in the processor's cache.
_BATCH = 40_000
_EARLY_SHARE = 0.05


def check_joint(spec: Specification, strata: Strata, causes: IntArray) -> None:
    """Refuse what the joint likelihood cannot fit."""
    if not spec.markers:
        problem = "needs at least one marker"
    elif not isinstance(spec.process, LinearMixed):
        problem = f"needs process=LinearMixed(), not {type(spec.process).__name__}"
    elif strata.names:
        problem = "has one baseline for each cause, and no strata"
    elif len(causes) > 2:
        problem = (
            f"takes one or two causes, and y has {len(causes)}; those that only compete can share a code"
        )
    else:
        return
    raise ValueError(f"method='joint' {problem}. method='expected-hazard' fits this model as it is.")


def fit_jointly(
    data: Training,
    intervals: Intervals,
    process: Trajectories,
    terms: TermSettings,
    *,
    knots: Any,
    alpha: float,
    cluster: IntArray,
) -> tuple[JointHazard, FirstStage]:
    """Maximise the joint likelihood from the markers' own fit. Give the hazard, and the process as it then is."""
    assert isinstance(process, FittedProcess)
    causes, names = intervals.causes, terms.names(process)
    # The likelihood takes the forecasts' variance from the random effects, not from the terms.
    terms = replace(terms, method=int(Method.LANDMARK))
    ended, weights = intervals.code > 0, data.weights_of(intervals)
    timeline = _timeline(knots, data, intervals)
    piece = np.searchsorted(timeline.knots, intervals.stop[ended])
    events = np.zeros((len(causes), len(timeline.knots) + 1))
    np.add.at(events, (np.searchsorted(causes, intervals.code[ended]), piece), weights[ended])
    rate_of, rate_names = _number_rates(events, timeline, causes)

    maker = SpellMaker(terms, process, data.table, timeline)
    parts = _batches(data, intervals, maker)
    followed = weights @ (intervals.stop - intervals.start) / process.time_scale
    log_rates = np.zeros(len(rate_names))
    log_rates[rate_of] = np.log(events.sum(axis=1, keepdims=True) / followed)
    params = np.r_[np.zeros(len(causes) * len(names)), log_rates, process.params]
    model, flat = two_stage_start(
        JointModel(process.space, maker.marker, maker.kind, rate_of, params), parts, alpha
    )
    refuse_dependent(flat, names, "the hazard, among those at risk,", len(intervals.row))

    found = maximise_jointly(model, parts, alpha)
    coef_names = [name + _of_cause(code, causes) for code in causes for name in names]
    all_names = coef_names + rate_names + parameter_names(process)
    if found.rough.any() and found.solution.converged:
        messages.warn(
            f"The joint model's integrals are too rough for {messages.some(np.array(all_names)[found.rough])}: more "
            "nodes would move these estimates. The measurements say little about the subjects' hazards, as "
            "with late entry. Fit one cause, or use method='expected-hazard'.",
            ConvergenceWarning,
        )
    warn_unconverged(
        found.solution,
        all_names,
        "joint model",
        "A term may separate those with events from the rest, or its true value may not differ between subjects: "
        "remove it, or set alpha above 0. With few events or visits, take fewer markers, or method='expected-hazard'.",
    )
    influence = sum_by_group(found.influence, cluster, cluster.max() + 1)
    log_likelihood = found.log_likelihood + process.log_jacobian(
        replace(maker.histories, weights=data.weights)
    )
    stage = FirstStage(
        replace(process, params=found.model.process),
        influence[:, model.n_hazard :],
        log_likelihood - events.sum() * np.log(process.time_scale),
        found.solution.n_iter,
    )
    return JointHazard(data.horizon, terms, timeline, found.model, sandwich(influence)), stage


def _timeline(knots: Any, data: Training, intervals: Intervals) -> Timeline:
    weights = data.weights_of(intervals)
    # Not the very first entry: one early row would make everybody else a survivor of a time that nobody saw.
    origin = weighted_quantile(
        np.minimum(data.entry, data.outcomes.time), _EARLY_SHARE, data.weights, lower=True
    )
    start, end, ended = float(intervals.start.min()), float(intervals.stop.max()), intervals.code > 0
    if knots is None:
        times = intervals.stop[ended]
        knots = weighted_quantile(times, np.arange(1, 5) / 5, weights[ended], lower=True)
        knots = knots[knots < times.max()]
    elif np.ndim(knots) == 0:
        raise ValueError(
            f"baseline_knots must be a list of times, such as [2, 4, 7], or [] for a constant baseline; got {knots!r}."
        )
    else:
        knots = read_times(knots, "baseline_knots", data.table.unit) if len(knots) else np.zeros(0)
    return Timeline(start, max(start, float(origin)), np.unique(knots[knots > start]), end)


def _number_rates(events: FloatArray, timeline: Timeline, causes: IntArray) -> tuple[IntArray, list[str]]:
    """Give the number of each cause's rate in each piece, and the rates' names.

    A piece without events shares a neighbour's rate: a rate of zero would promise that nobody has an event there.
    """
    edges = [f"{time:g}" for time in (timeline.start, *timeline.knots)]
    pieces = np.array([f"from {a} to {b}" for a, b in pairwise(edges)] + [f"after {edges[-1]}"])
    rate_of, names = [], list[str]()
    for code, own in zip(causes, events > 0, strict=True):
        if not own.all():
            messages.warn(
                f"The baseline{_of_cause(code, causes)} has no events {messages.some(pieces[~own])}, so it takes "
                "a neighbouring piece's rate there. Give baseline_knots that leave events in every piece."
            )
        rate_of.append(len(names) + np.maximum(np.cumsum(own) - 1, 0))
        names += [f"the baseline{_of_cause(code, causes)} {piece}" for piece in pieces[own]]
    return np.array(rate_of), names


def _of_cause(code: int, causes: IntArray) -> str:
    return f" of cause {code}" * (len(causes) > 1)


def _batches(data: Training, intervals: Intervals, maker: SpellMaker) -> list[Batch]:
    """Give each subject's spell, and for one who entered late, the spell to entry that the likelihood is divided by."""
    table, origin = data.table, maker.timeline.origin
    subject = table.subject[intervals.row]
    code = np.bincount(subject, intervals.code, table.n_subjects)
    entry, stop = np.minimum(data.entry, data.outcomes.time), data.outcomes.time

    def last_before(time: FloatArray) -> IntArray:
        earlier = np.bincount(table.subject, table.time < time[table.subject], table.n_subjects).astype(int)
        return table.first_rows + np.maximum(earlier - 1, 0)

    at_stop, at_entry, n_rows = last_before(stop), last_before(entry), np.diff(table.offsets)
    parts = []
    for part in batches(n_rows + 4 * np.searchsorted(maker.edges, stop) + 4, _BATCH):
        own = np.arange(table.n_subjects)[part]
        late = own[entry[own] > origin]
        spells = maker.spells(
            np.r_[at_stop[own], at_entry[late]],
            np.minimum(entry[np.r_[own, late]], origin),
            np.r_[stop[own], entry[late]],
            1.0 * (np.pad(code[own], (0, len(late)))[:, None] == intervals.causes),
            np.pad(n_rows[own], (0, len(late))),
        )
        parts.append(Batch(spells, np.r_[own, late], np.r_[data.weights[own], -data.weights[late]]))
    return parts
