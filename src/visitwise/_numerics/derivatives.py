"""Numerical derivatives, for functions that have no analytic one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray


def central_differences(
    function: Callable[[FloatArray], FloatArray], params: FloatArray, steps: FloatArray
) -> FloatArray:
    """Differentiate a function in each parameter, with its own step. The parameters are a new last axis."""
    changes = [function(params + move) - function(params - move) for move in np.diag(steps)]
    return np.stack(changes, axis=-1) / (2 * steps)


def complex_step(function: Callable[[Any], Any], params: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give an analytic function's value, and its derivative in each parameter as a new last axis.

    No difference is taken, so every digit is right. The function gets all steps at once, along a first axis.
    """
    stepped = function(params + 1e-100j * np.eye(len(params)))
    return stepped[0].real.copy(), np.moveaxis(np.nan_to_num(stepped.imag), 0, -1) / 1e-100
