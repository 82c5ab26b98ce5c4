"""Vector operations for compiled loops over short rows, which are padded so that no loop has leftovers.

The arrays are contiguous, of any shape. `x` is apart from `out`, and no shorter.
"""

import math
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.compiled.kernels import kernel

LANES = 8


def padded(size: int) -> int:
    """Round a row's length up to whole vectors."""
    return -(-size // LANES) * LANES


def aligned_zeros(shape: Any) -> FloatArray:
    """Allocate zeros that start on a cache line, as the padded rows then do too."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    spare = np.zeros(size + LANES)
    skip = -(spare.__array_interface__["data"][0] // 8) % LANES
    return spare[skip : skip + size].reshape(shape)


@kernel(inline=True, allocates=False)
def scale(out: FloatArray, factor: float) -> None:
    """Set ``out *= factor``."""
    target = out.flat
    for i in range(out.size):
        target[i] *= factor


@kernel(inline=True, allocates=False)
def set_scaled(out: FloatArray, factor: float, x: FloatArray) -> None:
    """Set ``out = factor * x``."""
    target, source = out.flat, x.flat
    for i in range(out.size):
        target[i] = factor * source[i]


@kernel(inline=True, allocates=False)
def add_scaled(out: FloatArray, factor: float, x: FloatArray) -> None:
    """Set ``out += factor * x``."""
    target, source = out.flat, x.flat
    for i in range(out.size):
        target[i] += factor * source[i]


@kernel(inline=True, allocates=False)
def set_sum(out: FloatArray, x: FloatArray, other: FloatArray) -> None:
    """Set ``out = x + other``."""
    target, first, second = out.flat, x.flat, other.flat
    for i in range(out.size):
        target[i] = first[i] + second[i]
