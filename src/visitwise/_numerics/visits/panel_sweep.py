"""Risk-set sums of interpolated rates, in one sweep over the times.

`RiskSets.at_times` would keep a sum for every node and column at every time. Here they are combined as each time is
passed, so that only the current sums are held.
"""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.hazards.risk_sets import _two_sum


@kernel(exact=True)
def sweep(
    times: IntArray,
    factors: FloatArray,
    rate: FloatArray,
    moving: FloatArray,
    basis: FloatArray,
    state: FloatArray,
    start: int,
    sums: FloatArray,
) -> int:
    """Let a batch of stretches enter or leave, adding to `sums` at the times that are passed. Give the time reached.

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
    sums : ndarray of shape (n_times, n_columns)
    """
    n_factors, n_nodes = factors.shape[1], rate.shape[1]
    total, error, change = state[0], state[1], np.empty(state.shape[1])
    for i in range(len(times)):
        for t in range(start, times[i]):
            for j in range(sums.shape[1]):
                value = 0.0
                for k in range(n_nodes):
                    value += basis[t, k] * (total[j * n_nodes + k] + error[j * n_nodes + k])
                sums[t, j] += value
        start = times[i]
        for j in range(n_factors):
            for k in range(n_nodes):
                change[j * n_nodes + k] = factors[i, j] * rate[i, k]
        for j in range(len(moving)):
            for k in range(n_nodes):
                change[(n_factors + j) * n_nodes + k] = change[k] * moving[j, i, k]
        for j in range(len(change)):
            total[j], lost = _two_sum(total[j], change[j])
            error[j] += lost
    return start
