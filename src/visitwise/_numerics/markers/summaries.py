"""Plain summaries of each marker's history at a landmark."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel

SUMMARIES = (
    "first",
    "last",
    "least",
    "greatest",
    "mean",
    "spread",
    "recent mean",
    "count",
    "recent count",
    "last time",
)


def summarise(
    values: FloatArray, time: FloatArray, first: IntArray, last: IntArray, recent: FloatArray
) -> FloatArray:
    """Give the `SUMMARIES` of the rows from `first` to `last`, (n, summaries, markers). Rows after `recent` are recent.

    Without a measurement they are 0, and the time is the first row's. Without a recent one, that mean is the last
    value.
    """
    out = np.zeros((len(first), len(SUMMARIES), values.shape[1]))
    _summarise(np.ascontiguousarray(values), np.ascontiguousarray(time), first, last, recent, out)
    return out


@kernel(exact=True)
def _summarise(
    values: FloatArray, time: FloatArray, first: IntArray, last: IntArray, recent: FloatArray, out: FloatArray
) -> None:
    for q in range(len(first)):
        start, latest, least, greatest, mean = out[q, 0], out[q, 1], out[q, 2], out[q, 3], out[q, 4]
        spread, recent_mean, count, recent_count, last_time = (
            out[q, 5],
            out[q, 6],
            out[q, 7],
            out[q, 8],
            out[q, 9],
        )
        for row in range(first[q], last[q] + 1):
            for k in range(values.shape[1]):
                value = values[row, k]
                if np.isnan(value):
                    continue
                if count[k] == 0:
                    start[k] = least[k] = greatest[k] = value
                latest[k], last_time[k] = value, time[row]
                least[k], greatest[k] = min(least[k], value), max(greatest[k], value)
                count[k] += 1
                step = value - mean[k]
                mean[k] += step / count[k]
                spread[k] += step * (value - mean[k])
                if time[row] > recent[q]:
                    recent_count[k] += 1
                    recent_mean[k] += (value - recent_mean[k]) / recent_count[k]
        for k in range(values.shape[1]):
            spread[k] = np.sqrt(spread[k] / max(count[k], 1))
            if count[k] == 0:
                last_time[k] = time[first[q]]
            if recent_count[k] == 0:
                recent_mean[k] = latest[k]
