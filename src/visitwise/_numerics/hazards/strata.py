"""Strata as separate runs of event times, so that one set of risk sets and panels serves them all."""

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.hazards.risk_sets import RiskSets


def stratified_risk_sets(
    start: FloatArray, stop: FloatArray, event: BoolArray, stratum: IntArray
) -> tuple[FloatArray, IntArray, RiskSets]:
    """Give the event times of each stratum in turn, where each run of them begins and ends, and the risk sets."""
    first, last = np.empty((2, len(start)), dtype=np.int64)
    order, times, bounds = np.argsort(stratum, kind="stable"), [], [0]
    for own in np.split(order, np.cumsum(np.bincount(stratum))[:-1]):
        times.append(np.unique(stop[own][event[own]]))
        sets = RiskSets.of(start[own], stop[own], times[-1])
        first[own], last[own] = sets.first + bounds[-1], sets.last + bounds[-1]
        bounds.append(bounds[-1] + len(times[-1]))
    return np.concatenate(times), np.array(bounds), RiskSets(first, last, bounds[-1])
