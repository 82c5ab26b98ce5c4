"""Sums over risk sets, in time and memory linear in the intervals and the times."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel

# The loops work on this many rows at a time, which stay in the processor's cache.
FETCHED_ROWS = 256


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk when: interval i covers the sorted times ``first[i] : last[i]``."""

    first: IntArray
    last: IntArray
    n_times: int

    @classmethod
    def of(cls, start: FloatArray, stop: FloatArray, times: FloatArray) -> "RiskSets":
        """Place the intervals (start, stop] among the sorted `times`."""
        first = np.searchsorted(times, start, side="right")
        return cls(first, np.maximum(first, np.searchsorted(times, stop, side="right")), len(times))

    def at_times(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """Add up the weighted `values` of the intervals at risk: one row per time."""
        width = int(np.prod(values.shape[1:]))
        tally = Tally(self.n_times, width)
        tally.add(
            self, values.reshape(len(values), width), np.ones(len(values)) if weights is None else weights
        )
        return tally.close().reshape(self.n_times, *values.shape[1:])

    def over_intervals(self, values: FloatArray) -> FloatArray:
        """Add up the `values` of the times that each interval covers: one row per interval."""
        return self.growth(running_total(values))

    def growth(self, total: FloatArray) -> FloatArray:
        """Give how much a `running_total` grows over each interval."""
        growth = total.take(self.last, axis=0)
        growth -= total.take(self.first, axis=0)
        return growth


def running_total(values: FloatArray) -> FloatArray:
    """Accumulate values over the times, starting from a row of zeros."""
    total = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=total[1:])
    return total


class Tally:
    """`RiskSets.at_times` for intervals that come in batches.

    Each interval is added when it enters and subtracted when it leaves. One huge hazard would wipe out
    the digits of all later sums, so the rounding errors are carried along.
    """

    def __init__(self, n_times: int, width: int) -> None:
        # A time's sums and their errors lie side by side, so that one fetch from memory brings both.
        self.sums = np.zeros((n_times + 1, 2, width))

    def add(self, sets: RiskSets, values: FloatArray, weights: FloatArray) -> None:
        """Enter a batch of intervals."""
        bounds = [np.ascontiguousarray(part, dtype=np.int64) for part in (sets.first, sets.last)]
        values, weights = (np.require(part, float, ["C", "W"]) for part in (values, weights))
        if self.sums.size:
            _enter_and_leave(bounds[0], bounds[1], values, weights, self.sums)

    def close(self) -> FloatArray:
        """Give the sums, one row per time."""
        n_times, width = len(self.sums) - 1, self.sums.shape[2]
        result = np.empty((n_times, width))
        _accumulate(self.sums[:-1], np.zeros(width), np.zeros(width), result)
        return result


@kernel(exact=True)
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Give a rounded sum and exactly what the rounding lost (Knuth)."""
    total = a + b
    kept = total - a
    return total, (a - (total - kept)) + (b - kept)


@kernel(exact=True, allocates=False)
def _enter_and_leave(
    first: IntArray, last: IntArray, values: FloatArray, weights: FloatArray, sums: FloatArray
) -> None:
    for start in range(0, len(first), FETCHED_ROWS):
        stop = min(start + FETCHED_ROWS, len(first))
        # The times are scattered. A loop that only touches them lets the processor fetch many at once.
        for i in range(start, stop):
            sums[last[i], 0, 0] += 0.0
            sums[last[i], 1, -1] += 0.0
        for i in range(start, stop):
            for side in range(2 if first[i] < last[i] else 0):
                t = last[i] if side else first[i]
                weight = -weights[i] if side else weights[i]
                for j in range(values.shape[1]):
                    sums[t, 0, j], lost = two_sum(sums[t, 0, j], weight * values[i, j])
                    sums[t, 1, j] += lost


@kernel(exact=True, allocates=False)
def _accumulate(sums: FloatArray, total: FloatArray, error: FloatArray, result: FloatArray) -> None:
    width = sums.shape[2]
    for start in range(0, len(sums), FETCHED_ROWS):
        for j in range(width):
            own, carried = total[j], error[j]
            for t in range(start, min(start + FETCHED_ROWS, len(sums))):
                own, lost = two_sum(own, sums[t, 0, j])
                carried = sums[t, 1, j] + (carried + lost)
                result[t, j] = own + carried
            total[j], error[j] = own, carried
