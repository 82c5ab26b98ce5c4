"""Numerical derivatives, for functions that have no analytic one."""

from collections.abc import Callable

import numpy as np

from visitwise._numerics.arrays import FloatArray


def central_differences(
    function: Callable[[FloatArray], FloatArray], params: FloatArray, steps: FloatArray
) -> FloatArray:
    """Differentiate a function in each parameter, with its own step. The parameters are a new last axis."""
    changes = [function(params + move) - function(params - move) for move in np.diag(steps)]
    return np.stack(changes, axis=-1) / (2 * steps)
