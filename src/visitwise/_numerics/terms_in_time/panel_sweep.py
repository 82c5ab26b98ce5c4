"""The loops over one level of `panel_tree`'s stretches."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.hazards.risk_sets import FETCHED_ROWS, two_sum


@kernel(exact=True, allocates=False)
def add_to_panels(
    panel: IntArray, factors: FloatArray, rate: FloatArray, moving: FloatArray, sums: FloatArray
) -> None:
    """Add stretches that fill their `panel` to its `sums` at the nodes, (n_panels, n_columns * n_nodes).

    They never leave it, so no rounding error is left behind. The other arguments are as in `sweep`.
    """
    n_factors, n_nodes = factors.shape[1], rate.shape[1]
    for i in range(len(panel)):
        own = sums[panel[i]]
        for j in range(n_factors):
            for k in range(n_nodes):
                own[j * n_nodes + k] += factors[i, j] * rate[i, k]
        for j in range(len(moving)):
            for k in range(n_nodes):
                own[(n_factors + j) * n_nodes + k] += factors[i, 0] * rate[i, k] * moving[j, i, k]


@kernel(exact=True, allocates=False)
def pass_times(
    start: int,
    stop: int,
    basis: FloatArray,
    state: FloatArray,
    by_panel: FloatArray,
    depth: int,
    sums: FloatArray,
) -> None:
    """Add to `sums` the polynomials through the sums at the nodes, at times between which nothing changes."""
    n_nodes = basis.shape[1]
    for t in range(start, stop):
        for j in range(sums.shape[1]):
            value = 0.0
            for k in range(n_nodes):
                node = j * n_nodes + k
                value += basis[t, k] * (state[0, node] + state[1, node] + by_panel[t >> depth, node])
            sums[t, j] += value


@kernel(exact=True)
def sweep(
    times: IntArray,
    factors: FloatArray,
    rate: FloatArray,
    moving: FloatArray,
    basis: FloatArray,
    state: FloatArray,
    by_panel: FloatArray,
    depth: int,
    start: int,
    sums: FloatArray,
) -> int:
    """Let a batch of stretches enter or leave, adding to `sums` at the times that are passed. Give the time reached.

    `RiskSets.at_times` would keep a sum for every node and column at every time. Here only the current ones are held.

    Parameters
    ----------
    times : ndarray of shape (n_changes,)
        When each change happens, in order.
    factors : ndarray of shape (n_changes, n_factors)
        What multiplies the rate in the first columns of `sums`. It is negative for a stretch that leaves.
    rate : ndarray of shape (n_changes, n_nodes)
    moving : ndarray of shape (n_moving, n_changes, n_nodes)
        What multiplies the rate and the first factor in the other columns.
    basis : ndarray of shape (n_times, n_nodes)
    state : ndarray of shape (2, n_columns * n_nodes)
        The sums at the nodes over the stretches at risk at the time `start`, and their rounding errors.
    by_panel : ndarray of shape (n_panels, n_columns * n_nodes)
        The same over the stretches that fill a panel, which holds 2^`depth` times.
    sums : ndarray of shape (n_times, n_columns)
    """
    n_factors, n_nodes = factors.shape[1], rate.shape[1]
    total = state[0]
    error = state[1]
    change = np.empty(state.shape[1])
    for i in range(len(times)):
        if start < times[i]:
            pass_times(start, times[i], basis, state, by_panel, depth, sums)
        start = times[i]
        for j in range(n_factors):
            for k in range(n_nodes):
                change[j * n_nodes + k] = factors[i, j] * rate[i, k]
        for j in range(len(moving)):
            for k in range(n_nodes):
                change[(n_factors + j) * n_nodes + k] = change[k] * moving[j, i, k]
        for j in range(len(change)):
            total[j], lost = two_sum(total[j], change[j])
            error[j] += lost
    return start


@kernel(exact=True)
def add_over_intervals(
    spans: IntArray,
    steady: FloatArray,
    rate: FloatArray,
    moving: FloatArray,
    total: FloatArray,
    sums: FloatArray,
    squares: FloatArray,
) -> None:
    """Add Σₜ r by_time (1, m) to each interval's `sums`, and Σ steady r by_time m m' to `squares`.

    `spans` holds each stretch's interval, and where it starts and ends among the rows of `total`, which are from
    `weighted_total`. r is its `rate` and m its `moving` terms at the nodes.
    """
    n_nodes = rate.shape[1]
    mass = np.empty(rate.shape)
    # The exits are scattered. A loop that only reads them lets the processor fetch many at once.
    for start in range(0, len(rate), FETCHED_ROWS):
        for k in range(n_nodes):
            for s in range(start, min(start + FETCHED_ROWS, len(rate))):
                mass[s, k] = total[spans[2, s], k]
    for s in range(len(rate)):
        value = 0.0
        for k in range(n_nodes):
            mass[s, k] = (mass[s, k] - total[spans[1, s], k]) * rate[s, k]
            value += mass[s, k]
        sums[spans[0, s], 0] += value
    for j in range(len(moving)):
        for other in range(j, len(moving)):
            square = 0.0
            for s in range(len(rate)):
                value = product = 0.0
                for k in range(n_nodes):
                    value += mass[s, k] * moving[j, s, k]
                    product += mass[s, k] * moving[j, s, k] * moving[other, s, k]
                square += steady[spans[0, s]] * product
                if other == j:
                    sums[spans[0, s], 1 + j] += value
            squares[j, other] += square
            squares[other, j] = squares[j, other]


@kernel(exact=True)
def weighted_total(basis: FloatArray, by_time: FloatArray, total: FloatArray) -> None:
    """Fill `total`, (n_panels, panel's times + 1, n_nodes), with running sums of by_time(t) Lₖ(t) within each panel.

    Where everyone's rate is minute, as at the start under the log of the gap, by_time is huge, and would wipe out the
    digits of all that is added after it. So each sum runs outwards from the middle of its panel.
    """
    size = total.shape[1] - 1
    for panel in range(len(total)):
        start = panel * size
        n_times = min(size, len(basis) - start)
        for k in range(basis.shape[1]):
            total[panel, n_times // 2, k] = 0.0
        for t in range(n_times // 2, n_times):
            for k in range(basis.shape[1]):
                total[panel, t + 1, k] = total[panel, t, k] + basis[start + t, k] * by_time[start + t]
        for t in range(n_times // 2 - 1, -1, -1):
            for k in range(basis.shape[1]):
                total[panel, t, k] = total[panel, t + 1, k] - basis[start + t, k] * by_time[start + t]
