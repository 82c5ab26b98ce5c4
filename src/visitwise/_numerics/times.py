"""Times that differ by rounding alone are the same time."""

from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, scattered_sample

# Times that agree to this share of their size are the same time, written with other rounding.
ROUNDING = 1e-12
# The same for times that have been in single precision, after a step or two of arithmetic.
SINGLE_ROUNDING = 2.0**-22


@lru_cache(maxsize=16)
def _sample_rows(n_rows: int) -> IntArray:
    # Shuffled, since only the first few that have decimals are read.
    return np.random.default_rng(0).permutation(scattered_sample(n_rows, 200))


def time_slack(horizon: float, magnitude: float) -> float:
    """Bound the rounding error of sums and differences of times, so that ties survive a change of unit."""
    return ROUNDING * max(abs(magnitude), horizon)


def window_end(landmark: float, horizon: float) -> float:
    """Give the last time inside a window, so that rounding in the sum cannot push a time on it outside."""
    return landmark + horizon + time_slack(horizon, landmark)


def precision(*columns: Any) -> float:
    """Give the share of a time's size that rounding may have changed, in the least precise of some columns."""
    return SINGLE_ROUNDING if any(_was_single(np.ravel(column)) for column in columns) else ROUNDING


def _was_single(times: FloatArray) -> bool:
    """Whether times have been in single precision: widened again, or written out and read back.

    Whole numbers and short decimals, which that leaves as they are, count as exact.
    """
    sample = times[_sample_rows(len(times))].tolist()
    found = False
    for value in islice((value for value in sample if abs(value) < 1e30 and value % 1), 60):
        if float(f"{value:.6g}") != value:
            if value != float(single := np.float32(value)) and value != float(str(single)):
                return False
            found = True
    return found


def merge_ties(times: FloatArray, share: float = ROUNDING, magnitude: float | None = None) -> FloatArray:
    """Give times that differ by at most a `share` of the largest, or of `magnitude`, the least of their values."""
    finite = times[np.isfinite(times)]
    slack = share * (np.abs(finite).max(initial=0) if magnitude is None else magnitude)
    if slack < 1 and (finite == np.floor(finite)).all():  # whole days need no sort
        return times
    ordered = np.sort(finite)
    steps = np.diff(ordered)
    if not ((steps > 0) & (steps <= slack)).any():
        return times
    firsts = np.maximum.accumulate(np.where(np.r_[True, steps > slack], ordered, -np.inf))
    # Few times move, and a search among those alone stays in the processor's cache.
    old, new = ordered[ordered != firsts], firsts[ordered != firsts]
    place = np.minimum(np.searchsorted(old, times), len(old) - 1)
    return np.where(old[place] == times, new[place], times)


def snap(times: FloatArray, anchors: Any, share: float) -> FloatArray:
    """Move each time that differs from one of the `anchors` by rounding alone onto it.

    That is a `share` of the anchor's size, or double precision's share of the largest.
    """
    anchors = np.unique(anchors)
    anchors = anchors[np.isfinite(anchors)]
    if len(anchors) == 0:
        return times
    slack = np.maximum(share * np.abs(anchors), ROUNDING * np.abs(anchors).max())
    snapped = times.copy()
    near = np.flatnonzero((times >= anchors[0] - slack[0]) & (times <= anchors[-1] + slack[-1]))
    nearest = np.searchsorted((anchors[:-1] + anchors[1:]) / 2, times[near])
    close = np.abs(times[near] - anchors[nearest]) <= slack[nearest]
    snapped[near[close]] = anchors[nearest[close]]
    return snapped


def rounded_up(time: float, horizon: float) -> float:
    """Round an end of follow-up up by under a tenth of a horizon, so that a model keeps no one subject's own."""
    digits = -int(np.floor(np.log10(horizon / 10)))
    return round(float(np.ceil(time * 10.0**digits - 1e-9)) / 10.0**digits, digits)
