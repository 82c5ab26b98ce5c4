"""Warnings about a fit that runs without fault, and yet gives wrong risks."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, scattered_sample
from visitwise._numerics.evaluation.censoring import KaplanMeierWindow
from visitwise._numerics.evaluation.scores import observed_incidence
from visitwise._tables import messages
from visitwise._tables.outcomes import Outcomes
from visitwise._tables.visits import VisitTable
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.baseline_shape import EventTable
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.trajectories._forecaster import Forecaster

# The mean risk is taken over a sample of this many subjects and landmarks.
_CHECKED_PREDICTIONS = 300


def check_fitted_risks(
    record: FitRecord, data: Training, intervals: Intervals, forecaster: Forecaster
) -> None:
    """Give the warnings about a fit to some intervals."""
    if not (data.cause and data.cause in intervals.code):  # states and counts can do without
        return
    stacked = bool(np.isfinite(record.hazard.watched))
    _warn_if_immortal(data.table, data.outcomes, intervals, stacked=stacked)
    _warn_if_miscalibrated(record, data, intervals if stacked else data.at_landmarks(), forecaster)
    if stacked and not (record.landmark_factors and record.landmark_factors.edges):
        _warn_if_shape_changes(record, data, intervals, forecaster)


def _warn_if_immortal(table: VisitTable, outcomes: Outcomes, intervals: Intervals, *, stacked: bool) -> None:
    """Warn if much of the time at risk passes before anybody has an event or is censored."""
    exits = np.unique(outcomes.time)
    # A study that ends its measurements before its outcomes begin was designed that way.
    if len(exits) < 2 or table.time.max() < exits[0]:
        return
    # Where outcomes are recorded in whole years, the year before the first is an ordinary one.
    opens = exits[0] - np.median(np.diff(exits[:11]))
    start, stop = intervals.origin + intervals.start, intervals.origin + intervals.stop
    share = np.maximum(np.minimum(stop, opens) - start, 0).sum() / (stop - start).sum()
    # Landmarks share one baseline, so such time thins it everywhere. Any other hazard only has a flat start.
    if share > (0.1 if stacked else 0.25) and share * table.n_subjects > 20:
        messages.warn(
            f"{share:.0%} of the time at risk comes before time {exits[0]:.4g}, and until then nobody has an event or "
            "is censored. If those rows are history from before enrolment, nobody could, and the risks come out too "
            "low. Give the time of enrolment as entry=."
        )


def _warn_if_miscalibrated(
    record: FitRecord, data: Training, stack: Intervals, forecaster: Forecaster
) -> None:
    """Warn if the mean risk over the stacked landmarks is far from the observed one."""
    weights = data.weights_of(stack)
    observed = np.full(len(stack.row), np.nan)
    for landmark in np.unique(stack.origin):
        own = stack.origin == landmark
        window = KaplanMeierWindow(stack.stop[own], stack.code[own], 0.0, data.horizon, weights[own])
        observed[own] = observed_incidence(window, data.cause)
    known = np.flatnonzero(~np.isnan(observed))
    if len(known) == 0:
        return
    risks = _sampled_risks(record, stack, known, weights, forecaster, data.horizon)
    expected = float(np.average(observed[known], weights=weights[known]))
    n_effective = data.table.n_subjects * weights.mean() ** 2 / np.mean(weights**2)
    error = np.sqrt(expected * (1 - expected) / n_effective + risks.var() / _CHECKED_PREDICTIONS)
    # Far is half as much again, or five points; and beyond chance.
    if abs(risks.mean() - expected) > max(3.5 * error, 0.01, min(0.05, min(risks.mean(), expected) / 2)):
        messages.warn(
            f"On its own training subjects, the model's mean risk within the horizon is {risks.mean():.3f}, but the "
            f"observed (Kaplan-Meier) risk is {expected:.3f}, so its risks cannot be trusted. If the process makes "
            "forecast variances too large, use method='landmark', or process=MultiScale() or OrnsteinUhlenbeck(). "
            "If many events are tied, a learner with Breslow's baseline gives risks that are too low."
        )


def _warn_if_shape_changes(
    record: FitRecord, data: Training, stack: Intervals, forecaster: Forecaster
) -> None:
    """Warn if the hazard's shape changes with the landmark, and the model's mean curve misses that."""
    weights = data.weights_of(stack)
    table = EventTable.of(stack, weights, data.cause)
    if not table.changed[record.own]:
        return
    j, piece = table.worst
    own, time = np.flatnonzero(table.landmark == j), table.edges[piece]
    observed = observed_incidence(
        KaplanMeierWindow(stack.stop[own], stack.code[own], 0.0, time, weights[own]), data.cause
    )
    risks = _sampled_risks(record, stack, own, weights, forecaster, time)
    error = np.sqrt(observed * (1 - observed) / len(own) + risks.var() / _CHECKED_PREDICTIONS)
    if abs(risks.mean() - observed) > max(3 * error, observed / 5):
        messages.warn(
            f"The hazard's shape changes with the landmark, and one baseline cannot follow it: at landmark "
            f"{table.landmarks[j]:.4g} the mean risk within {time:.3g} is {risks.mean():.3f}, but the observed "
            f"(Kaplan-Meier) risk is {observed:.3f}. Use LandmarkSurvivalPredictor with strata='landmark', "
            "AutoLandmarkPredictor or the default stacked learner; or leave out the landmarks that differ."
        )


def _sampled_risks(
    record: FitRecord,
    stack: Intervals,
    among: IntArray,
    weights: FloatArray,
    forecaster: Forecaster,
    time: float,
) -> FloatArray:
    """Predict for some of the intervals, drawn in proportion to their weights."""
    total = np.cumsum(weights[among])
    places = np.searchsorted(total, total[-1] * scattered_sample(10**9, _CHECKED_PREDICTIONS) / 10**9)
    chosen, position = np.unique(among[places], return_inverse=True)
    return record.risks(Query(forecaster, stack.row[chosen], stack.origin[chosen]), np.array([time]))[
        position, 0
    ]
