"""Sums over risk sets, in time and memory linear in the intervals and the times."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.kernels import kernel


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
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        sums = _running_sums(
            np.ascontiguousarray(self.first, dtype=np.int64),
            np.ascontiguousarray(self.last, dtype=np.int64),
            np.ascontiguousarray(flat, dtype=float),
            np.ones(len(flat)) if weights is None else np.ascontiguousarray(weights, dtype=float),
            self.n_times,
        )
        return sums.reshape(self.n_times, *values.shape[1:])

    def over_intervals(self, values: FloatArray) -> FloatArray:
        """Add up the `values` of the times that each interval covers: one row per interval."""
        cumulative = np.zeros((self.n_times + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=cumulative[1:])
        return cumulative.take(self.last, axis=0) - cumulative.take(self.first, axis=0)


@kernel(exact=True)
def _running_sums(
    first: IntArray, last: IntArray, values: FloatArray, weights: FloatArray, n_times: int
) -> FloatArray:
    # Each interval is added when it enters and subtracted when it leaves. One huge hazard would wipe
    # out the digits of all later sums, so the rounding errors are carried along (Knuth's two-sum).
    width = values.shape[1]
    change = np.zeros((n_times + 1, width))
    error = np.zeros((n_times + 1, width))
    for i in range(len(first)):
        if first[i] == last[i]:
            continue
        for side in range(2):
            t = last[i] if side else first[i]
            weight = -weights[i] if side else weights[i]
            for j in range(width):
                old, term = change[t, j], weight * values[i, j]
                total = old + term
                kept = total - old
                error[t, j] += (old - (total - kept)) + (term - kept)
                change[t, j] = total
    for t in range(1, n_times):
        for j in range(width):
            old, term = change[t - 1, j], change[t, j]
            total = old + term
            kept = total - old
            error[t, j] += error[t - 1, j] + (old - (total - kept)) + (term - kept)
            change[t, j] = total
    for t in range(n_times):
        for j in range(width):
            change[t, j] += error[t, j]
    return change[:n_times]
