"""An exponential that vectorises: a call to the C library's would keep a compiled loop scalar."""

import math

import numpy as np

from visitwise._numerics.compiled.kernels import kernel

_LOG_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@kernel(inline=True)
def exp_minus(x: float) -> float:
    """Give exp(−x) for x > −700, to 14 digits. Past 300 it stays put, so that products never go subnormal."""
    x = min(x, 300.0)
    # exp(−x) = 2⁻ⁿ exp(r) with |r| ≤ ½ log 2, and 2⁻ⁿ is written straight into a float's exponent bits.
    n = np.floor(x * (1 / _LOG_2) + 0.5)
    r = n * _LOG_2 - x
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * r + coefficient
    return series * np.int64((1023 - np.int64(np.int32(n))) << 52).view(np.float64)
