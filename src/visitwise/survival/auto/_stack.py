"""The rows that the learners learn from: each subject at each landmark, in an order that no id can change."""

from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, scattered_sample, sum_by_group
from visitwise.survival._data.risk_intervals import Intervals
from visitwise.survival._data.training import Training
from visitwise.survival._learning.scaling import round_to_bits
from visitwise.survival.auto._features import Features
from visitwise.trajectories._forecaster import Forecaster

# The learners learn from a sample of about this many rows with the cause's event, and as many without.
MOST_ROWS = 20_000
# A mean curve needs fewer.
_ROWS_FOR_MEANS = 10_000


class Stack(NamedTuple):
    """The training rows: features, follow-up, weights and subjects."""

    features: FloatArray
    stop: FloatArray
    code: IntArray
    weights: FloatArray
    subject: IntArray


def sorted_stack(
    features: Features, forecaster: Forecaster, intervals: Intervals, data: Training, *, thin: bool
) -> tuple[Stack, FloatArray]:
    """Stack all intervals, or a sample if `thin`. Give the intervals' weights in a smaller one too, for mean curves."""
    subject = data.table.subject[intervals.row]
    weights = data.weights[subject]

    def at(chosen: IntArray) -> FloatArray:
        return features.at(forecaster, intervals.row[chosen], intervals.origin[chosen])

    def in_order(chosen: IntArray, values: FloatArray, owner: Any = slice(None)) -> IntArray:
        content = round_to_bits(values @ np.cos(np.arange(values.shape[1])), 12)[owner]
        outcomes = data.outcomes[subject[chosen]]
        return np.lexsort([content, outcomes.code, intervals.origin[chosen], outcomes.time])

    chosen = np.arange(len(subject))
    most_rows = MOST_ROWS // 2 if features.layout.is_wide else MOST_ROWS
    if thin and np.bincount(intervals.code).max() > 1.5 * most_rows:
        # A subject's features at their last landmark tell them apart, at a fraction of the cost of all.
        is_last = np.r_[np.diff(subject) > 0, True]
        order = in_order(chosen, at(chosen[is_last]), np.cumsum(is_last) - is_last)
        rows, kept = thinned(intervals.code[order], intervals.origin[order], weights[order], most_rows)
        weights = sum_by_group(kept, order[rows], len(subject))
        chosen = np.flatnonzero(weights)
    values = at(chosen)
    order = in_order(chosen, values)
    chosen = chosen[order]
    stack = Stack(
        values[order], intervals.stop[chosen], intervals.code[chosen], weights[chosen], subject[chosen]
    )
    rows, kept = thinned(stack.code, intervals.origin[chosen], stack.weights, _ROWS_FOR_MEANS)
    return stack, sum_by_group(kept, chosen[rows], len(subject))


def thinned(group: Any, landmark: FloatArray, weights: FloatArray, size: int) -> tuple[IntArray, FloatArray]:
    """Keep about `size` rows of each group, with weights that stand for them all."""
    kept = np.zeros(len(weights))
    for label in np.unique(group[weights > 0]):
        rows = np.flatnonzero((group == label) & (weights > 0))
        every = max(1, round(len(rows) / size))
        chosen: IntArray = np.arange(every // 2, len(rows), every)
        if _is_uneven(landmark[rows], chosen):
            chosen = scattered_sample(len(rows), len(chosen))
        kept[rows[chosen]] = weights[rows[chosen]] * len(rows) / len(chosen)
    return np.flatnonzero(kept), kept[kept > 0]


def _is_uneven(landmark: FloatArray, chosen: IntArray) -> bool:
    """A subject's landmarks lie side by side, so a fixed stride can fall in step with them, and miss some."""
    position = np.unique(landmark, return_inverse=True)[1]
    expected = np.bincount(position) * len(chosen) / len(landmark)
    found = np.bincount(position[chosen], minlength=len(expected))
    return bool((np.abs(found - expected) > 3 * np.sqrt(expected) + 1).any())
