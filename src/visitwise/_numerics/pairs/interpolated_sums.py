"""Sums over pairs of rows in linear time, by interpolation on a grid.

A pair's term is a smooth function of the differences in y and in η. So rows are spread onto an even
grid in (y, η), where the sum over partners is a convolution, and the result is read back at the rows.
"""

import numpy as np
from scipy import fft, special

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.pairs.exact_sums import PairSums, sum_pairs

# Each row touches this many nodes along each axis: Lagrange interpolation of degree five.
_STENCIL = 6
# A grid of m cells a side costs about as much as the exact sweep of this many times m rows.
ROWS_PER_CELL = 32


def interpolated_sweep(
    y: FloatArray, eta: FloatArray, x: FloatArray, offsets: IntArray, n_cells: int
) -> PairSums:
    """Sum over all pairs of rows from different subjects, on a grid with `n_cells` a side."""
    sums = _all_pairs(y, eta, x, n_cells)
    sizes = np.diff(offsets)
    crowded = sizes > ROWS_PER_CELL * n_cells
    stop = np.repeat(np.where(crowded, offsets[:-1], offsets[1:]), sizes)
    sums.add(sum_pairs(y, eta, x, np.arange(1, len(y) + 1), stop), slice(None), -1)
    for subject in np.flatnonzero(crowded):
        rows = slice(offsets[subject], offsets[subject + 1])
        sums.add(_all_pairs(y[rows], eta[rows], x[:, rows], n_cells), rows, -1)
    return sums


def _all_pairs(y: FloatArray, eta: FloatArray, x: FloatArray, n_cells: int) -> PairSums:
    """Sum over all pairs. A few far rows would stretch the grid, so their pairs are summed exactly."""
    n_far = min(n_cells // 4, len(y) // 8)
    far = _is_far(y, n_far) | _is_far(eta, n_far)
    if not far.any():
        return _convolve(y, eta, x, n_cells)
    order, n_far = np.argsort(~far, kind="stable"), int(far.sum())
    y = y[order]
    eta = eta[order]
    x = x[:, order]
    sums = sum_pairs(y, eta, x, np.arange(1, n_far + 1), np.full(n_far, len(y)))
    sums.add(_convolve(y[n_far:], eta[n_far:], x[:, n_far:], n_cells), slice(n_far, None))
    return PairSums(sums.log_likelihood, sums.by_row[:, np.argsort(order, kind="stable")])


def _is_far(values: FloatArray, n_far: int) -> BoolArray:
    """Mark up to `n_far` values at each end that lie well outside the range of the others."""
    low, high = np.partition(values, [n_far, -1 - n_far])[[n_far, -1 - n_far]]
    margin = (high - low) / 4
    return (values < low - margin) | (values > high + margin)


def _convolve(y: FloatArray, eta: FloatArray, x: FloatArray, n_cells: int) -> PairSums:
    n_nodes = n_cells + _STENCIL
    size = fft.next_fast_len(2 * n_nodes - 1, real=True)
    steps = [np.ptp(values) / n_cells for values in (y, eta)]
    places = np.array([(v - v.min()) / (step or 1.0) for v, step in zip((y, eta), steps, strict=True)])
    charges = np.ones((len(y), len(x) + 1))
    charges[:, 1:] = x.T
    grid = np.zeros((n_nodes, n_nodes, len(x) + 1))
    _transfer(places, charges, grid, True)

    lags = fft.fftfreq(size, 1 / size)
    gap = steps[0] * lags[:, None]
    u = gap * (steps[1] * lags)
    miss = special.expit(-u)
    slope, weight = fft.rfft2(gap * miss), fft.rfft2(gap**2 * miss * (1 - miss))

    def back(spectrum: FloatArray) -> FloatArray:
        return fft.irfft(fft.ifft(spectrum, axis=0)[:n_nodes], size)[:, :n_nodes]

    fields = np.empty((n_nodes, n_nodes, 2, len(x) + 1))
    for channel in range(len(x) + 1):
        spectrum = fft.rfft2(grid[:, :, channel], (size, size))
        fields[:, :, 0, channel], fields[:, :, 1, channel] = back(spectrum * slope), back(spectrum * weight)
        if channel == 0:
            # The grid counts each pair twice, and pairs each row with itself for log ½.
            doubled = (grid[:, :, 0] * back(spectrum * fft.rfft2(special.log_expit(u)))).sum()

    at_rows = np.zeros((len(y), 2, len(x) + 1))
    _transfer(places, at_rows.reshape(len(y), -1), fields.reshape(n_nodes, n_nodes, -1), False)
    scores, curvature = (x * at_rows[:, kind, 0] - at_rows[:, kind, 1:].T for kind in range(2))
    return PairSums((doubled + len(y) * np.log(2)) / 2, np.vstack([scores, curvature, at_rows[:, 1, 0]]))


@kernel()
def _transfer(places: FloatArray, values: FloatArray, grid: FloatArray, to_grid: bool) -> None:
    """Add the rows' values to the grid, or the grid's to the rows, with the same weights."""
    weights = np.empty((2, _STENCIL))
    for row in range(len(values)):
        for axis in range(2):
            # The row lies between the stencil's two middle nodes.
            position = places[axis, row] - int(places[axis, row]) + (_STENCIL // 2 - 1)
            for node in range(_STENCIL):
                above, below = 1.0, 1.0
                for other in range(_STENCIL):
                    if other != node:
                        above *= position - other
                        below *= node - other
                weights[axis, node] = above / below
        top, left, own = int(places[0, row]), int(places[1, row]), values[row]
        for i in range(_STENCIL):
            for j in range(_STENCIL):
                weight, cell = weights[0, i] * weights[1, j], grid[top + i, left + j]
                if to_grid:
                    for channel in range(len(own)):
                        cell[channel] += weight * own[channel]
                else:
                    for channel in range(len(own)):
                        own[channel] += weight * cell[channel]
