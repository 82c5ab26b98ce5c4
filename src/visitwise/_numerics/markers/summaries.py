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
    value. A summary goes on from the one before it if it has the same first row and no earlier last one.
    """
    out = np.zeros((len(first), len(SUMMARIES), values.shape[1]))
    squares = np.zeros(values.shape[1])  # of the deviations from the mean, by Welford's updates
    _summarise(np.ascontiguousarray(values), np.ascontiguousarray(time), first, last, recent, squares, out)
    return out


@kernel(exact=True, allocates=False)
def _summarise(
    values: FloatArray,
    time: FloatArray,
    first: IntArray,
    last: IntArray,
    recent: FloatArray,
    squares: FloatArray,
    out: FloatArray,
) -> None:
    for q in range(len(first)):
        start, latest, least, greatest = out[q, 0], out[q, 1], out[q, 2], out[q, 3]
        mean, spread = out[q, 4], out[q, 5]
        recent_mean, count, recent_count, last_time = out[q, 6], out[q, 7], out[q, 8], out[q, 9]
        goes_on = q > 0 and first[q] == first[q - 1] and last[q] >= last[q - 1]
        first_recent = last[q] + 1
        while first_recent > first[q] and time[first_recent - 1] > recent[q]:
            first_recent -= 1
        for k in range(values.shape[1]):
            if goes_on:
                for summary in range(out.shape[1]):
                    out[q, summary, k] = out[q - 1, summary, k]
            else:
                squares[k], last_time[k] = 0.0, time[first[q]]
            for row in range(last[q - 1] + 1 if goes_on else first[q], last[q] + 1):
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
                squares[k] += step * (value - mean[k])
            spread[k] = np.sqrt(squares[k] / max(count[k], 1))

            recent_mean[k] = recent_count[k] = 0.0
            for row in range(first_recent, last[q] + 1):
                if not np.isnan(values[row, k]):
                    recent_count[k] += 1
                    recent_mean[k] += (values[row, k] - recent_mean[k]) / recent_count[k]
            if recent_count[k] == 0:
                recent_mean[k] = latest[k]
