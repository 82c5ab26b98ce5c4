"""The one weighted product-limit curve."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray


class ProductLimit(NamedTuple):
    """The weight that leaves by the event at each time, and that which stays. `survival` starts with 1, before any."""

    leaving: FloatArray
    staying: FloatArray
    survival: FloatArray


def product_limit(n_passed: IntArray, event: BoolArray, weights: FloatArray, n_times: int) -> ProductLimit:
    """Estimate Π staying / (staying + leaving). A row stays through `n_passed` times, and any event is at the next."""
    leaving = np.bincount(n_passed[event], weights[event], n_times).astype(float)
    staying = sum_beyond(n_passed, weights, n_times)
    return ProductLimit(
        leaving, staying, np.r_[1.0, np.cumprod(1 - leaving / np.maximum(staying + leaving, 1e-300))]
    )


def kaplan_meier(stop: FloatArray, event: BoolArray, weights: FloatArray) -> tuple[FloatArray, ProductLimit]:
    """Give the distinct times and the curve over them, for rows that are at risk up to and including their `stop`."""
    times, position = np.unique(stop, return_inverse=True)
    return times, product_limit(position + ~event, event, weights, len(times))


def sum_beyond(n_passed: IntArray, values: FloatArray, n_times: int) -> FloatArray:
    """Add up, for each time, the values of the rows that stay through it."""
    return np.cumsum(np.bincount(n_passed, values, n_times + 1)[::-1], dtype=float)[::-1][1:]
