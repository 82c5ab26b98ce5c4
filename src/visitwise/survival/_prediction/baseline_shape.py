"""Notice, and follow, a hazard whose shape over the horizon changes with the landmark, as after an operation.

The time since the landmark is cut into pieces. Under one shape, landmark j expects aⱼ bₚ Rⱼₚ events in piece p, where R
is its time at risk on the clock of the pooled cumulative hazard.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.product_limit import kaplan_meier
from visitwise._numerics.scaling import weighted_quantile
from visitwise._tables.subject_weights import are_counts
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._prediction.landmark_factors import LandmarkFactors
from visitwise.survival._prediction.record import FitRecord, Query
from visitwise.trajectories._forecaster import Forecaster

# The pieces end at these shares of all events. An early hazard is over soon, so the first are short.
_SHARES = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])
# A change must be clearly no chance, and must move this share of some landmark's events across an edge.
_SIGNIFICANCE, _MOVED = 1e-3, 0.1
# A landmark keeps the factor that the others share until its own is this many standard errors from it.
_LEAST_Z = 2.0


class EventTable(NamedTuple):
    """Events by landmark, piece and cause, and the time at risk by landmark and piece.

    `time_at_risk` times a piece's increment of the cumulative hazard is the events that it expects.
    """

    landmarks: FloatArray
    landmark: IntArray  # of each interval
    edges: FloatArray
    events: FloatArray
    time_at_risk: FloatArray
    changed: BoolArray  # for each cause, whether its shape changes
    worst: tuple[int, int]  # the landmark and the edge at which the cause of interest departs most

    @classmethod
    def of(cls, stack: Intervals, weights: FloatArray, cause: int) -> "EventTable":
        """Count the stacked intervals, which are followed for one horizon, and test each cause."""
        ended = stack.code > 0
        # Unequal weights make the events worth fewer, as in Kish's effective size.
        weights = (
            weights if are_counts(weights) else weights / np.average(weights[ended], weights=weights[ended])
        )
        landmarks, landmark = np.unique(stack.origin, return_inverse=True)
        edges = np.unique(weighted_quantile(stack.stop[ended], _SHARES, weights[ended], lower=True))
        edges = edges[edges < stack.stop[ended].max()]
        shape = len(landmarks), len(edges) + 1, len(stack.causes)
        cell = (
            landmark[ended],
            np.searchsorted(edges, stack.stop[ended]),
            np.searchsorted(stack.causes, stack.code[ended]),
        )
        events: Any = np.bincount(np.ravel_multi_index(cell, shape), weights[ended], np.prod(shape)).reshape(
            shape
        )

        times, (leaving, staying, _) = kaplan_meier(stack.stop, ended, weights)
        pooled = np.cumsum(leaving / (leaving + staying))
        at_edges = np.r_[0.0, pooled[np.searchsorted(times, edges)], pooled[-1]]
        passed = np.diff(np.minimum(pooled[np.searchsorted(times, stack.stop), None], at_edges)) / np.diff(
            at_edges
        )
        time_at_risk = sum_by_group(passed * weights[:, None], landmark, len(landmarks))

        p_values = np.array([_p_values(own, time_at_risk) for own in events.transpose(2, 0, 1)])
        of_cause = p_values[np.searchsorted(stack.causes, cause)]
        j, p = np.unravel_index(of_cause.argmin(), of_cause.shape)
        changed = p_values.min(axis=(1, 2)) * p_values.size < _SIGNIFICANCE
        return cls(landmarks, landmark, edges, events, time_at_risk, changed, (int(j), int(p)))


def with_shape_factors(
    record: FitRecord,
    data: Training,
    stack: Intervals,
    forecaster: Forecaster,
    sample: FloatArray | None = None,
) -> FitRecord:
    """Give the causes whose shape changes a factor for each landmark and piece, towards the observed mean curve.

    The predicted mean curve may come from a `sample`: weights for the intervals, of which most are 0.
    """
    weights = data.weights_of(stack)
    table = EventTable.of(stack, weights, data.cause)
    if not table.changed.any():
        return record
    ends = np.r_[table.edges, data.horizon]
    sample = weights if sample is None else sample
    chosen = np.flatnonzero(sample)
    landmark = table.landmark[chosen]
    parts = Query(forecaster, stack.row[chosen], stack.origin[chosen]).batches(
        len(ends) + 256 * (len(record.causes) > 1)
    )
    steps = np.diff(
        np.concatenate([record.cumulative_hazards(part, ends) for part in parts]), axis=1, prepend=0
    )

    def mean_steps(factors: FloatArray) -> FloatArray:
        """Give the increments of the hazards of each landmark's mean curves."""
        own = steps * factors[landmark]
        total = own.sum(axis=2, keepdims=True)
        before = sample[chosen, None, None] * np.exp(total - np.cumsum(total, axis=1))
        leaving = before * -np.expm1(-total) * own / np.maximum(total, 1e-300)
        return _as_hazards(*(sum_by_group(part, landmark, len(factors)) for part in (leaving, before)))

    factors = np.ones(table.events.shape)
    predicted = mean_steps(factors)
    observed = _observed_steps(table, stack, weights, ends)
    target = predicted.copy()
    for k in np.flatnonzero(table.changed):
        target[:, :, k] *= _shrunken_ratios(
            observed[:, :, k] * table.time_at_risk, predicted[:, :, k] * table.time_at_risk
        )
    # A mean curve's hazard is nearly proportional to the factor, so this settles in a few rounds.
    for _ in range(10):
        now = mean_steps(factors)
        factors *= np.where(table.changed & (now > 0), target / np.maximum(now, 1e-300), 1)
    values = np.log(np.clip(factors, 1e-3, 1e3)).transpose(2, 0, 1)
    return replace(
        record,
        landmark_factors=LandmarkFactors(
            table.landmarks, values, 0 * values[:, :, 0], tuple(table.edges.tolist())
        ),
    )


def _p_values(events: FloatArray, time_at_risk: FloatArray) -> FloatArray:
    """Test each landmark's events by each piece's end against one shape, given its total. Slight changes get 1.

    Within a landmark each subject counts once, so that number is binomial, however the landmarks overlap.
    """
    expected = time_at_risk + 1e-12
    for _ in range(20):  # iterative proportional fitting of a and b
        for axis in (0, 1):
            expected = (
                expected * (events.sum(axis, keepdims=True) + 1e-12) / expected.sum(axis, keepdims=True)
            )
    total, early = events.sum(axis=1, keepdims=True), np.cumsum(events, axis=1)
    share = np.clip(np.cumsum(expected, axis=1) / expected.sum(axis=1, keepdims=True), 1e-12, 1 - 1e-12)
    # These are the binomial's tails, for counts that need not be whole.
    few = stats.beta.sf(share, early + 1, np.maximum(total - early, 1e-9))
    many = stats.beta.cdf(share, np.maximum(early, 1e-9), np.maximum(total - early, 0) + 1)
    return np.where(np.abs(early - share * total) > _MOVED * total, 2 * np.minimum(few, many), 1.0)


def _as_hazards(leaving: FloatArray, at_risk: FloatArray) -> FloatArray:
    """Turn each cause's share of those at risk into an increment of its cumulative hazard."""
    total = np.maximum(leaving.sum(axis=2, keepdims=True), 1e-300)
    return -np.log1p(-np.minimum(total / np.maximum(at_risk, 1e-300), 0.999)) * leaving / total


def _observed_steps(table: EventTable, stack: Intervals, weights: FloatArray, ends: FloatArray) -> FloatArray:
    survival = np.ones((len(table.landmarks), len(ends) + 1))
    for j in range(len(survival)):
        own = table.landmark == j
        times, curve = kaplan_meier(stack.stop[own], stack.code[own] > 0, weights[own])
        survival[j, 1:] = curve.survival[np.searchsorted(times, ends, side="right")]
    share = table.events / np.maximum(table.events.sum(axis=2, keepdims=True), 1e-300)
    return _as_hazards(-np.diff(survival)[:, :, None] * share, survival[:, :-1, None])


def _shrunken_ratios(observed: FloatArray, expected: FloatArray) -> FloatArray:
    """Estimate observed over expected events, (n_landmarks, n_pieces).

    Each piece has a ratio m that ordinary landmarks share. One whose own is z standard errors from m keeps the part
    1 − (`_LEAST_Z` / z)² of that distance, if any (the non-negative garrote), and counts that much less towards m.
    """
    own = (observed + 0.5) / (expected + 0.5)
    common = np.median(own, axis=0)
    for _ in range(10):
        squares = (observed - common * expected) ** 2 / (common * expected + 0.5)
        kept = 1 - _LEAST_Z**2 / np.maximum(squares, _LEAST_Z**2)
        common = (((1 - kept) * observed).sum(axis=0) + 0.5) / (((1 - kept) * expected).sum(axis=0) + 0.5)
    return common + kept * (observed / np.maximum(expected, 1e-9) - common)
