"""Counts of visits in bins of time, which show how irregular the visits are."""

from collections.abc import Iterator

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.risk_sets import RiskSets

Layout = tuple[float, tuple[FloatArray, FloatArray]]


def planned_bins(planned: FloatArray, start: float) -> Iterator[Layout]:
    """Yield bins (low, high] around the planned times after the start, widening until they touch."""
    planned = planned[planned > start]
    before = np.diff(np.r_[start, planned])
    after = np.r_[before[1:], before[-1]]
    for width in np.linspace(0.05, 1, 20):
        yield float(width), (planned - width * before / 2, planned + width * after / 2)


def equal_visit_bins(time: FloatArray, start: FloatArray, end: FloatArray) -> Iterator[Layout]:
    """Yield ever more bins that share the mean number of visits equally, with that number in one bin."""
    times, counts = np.unique(time, return_counts=True)
    mean = np.cumsum(counts / RiskSets.of(start, end, times).at_times(np.ones(len(start))))
    most = max(10 * mean[-1], 2)
    for n_bins in np.unique(
        np.r_[np.arange(1, min(most, 20)), np.geomspace(1, most, 40), max(mean[-1], 1)].round()
    ):
        targets = np.arange(1, n_bins + 1) / n_bins * mean[-1] * (1 - 1e-9)
        edges = np.r_[start.min(), np.unique(times[np.searchsorted(mean, targets)])]
        yield float(mean[-1] / (len(edges) - 1)), (edges[:-1], edges[1:])


def bin_shares(
    low: FloatArray, high: FloatArray, subject: IntArray, time: FloatArray, start: FloatArray, end: FloatArray
) -> FloatArray:
    """Give the shares with 0, 1 and more visits, over the bins that subjects were followed through."""
    first = np.searchsorted(low, start)
    last = np.maximum(first, np.searchsorted(high, end, side="right"))
    n_cells = (last - first).sum()
    if n_cells == 0:
        return np.full(3, np.nan)
    bin_ = np.searchsorted(low, time) - 1
    inside = (bin_ >= first[subject]) & (bin_ < last[subject]) & (time <= high[bin_])
    counts = np.unique(subject[inside] * len(low) + bin_[inside], return_counts=True)[1]
    return np.array([n_cells - len(counts), (counts == 1).sum(), (counts > 1).sum()]) / n_cells


def irregularity_area(none: FloatArray, several: FloatArray) -> float:
    """Give the area under `several` against `none`, which come from the narrowest bins to the widest.

    Bins of no width are all empty. Past the widest, the curve is taken to be level.
    """
    return float(-np.trapezoid(np.r_[0, several, several[-1]], np.r_[1, none, 0]))
