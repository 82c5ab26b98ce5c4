"""Sandwich covariances, built from each subject's influence on the estimates."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.solver import invert


def sum_by_group(values: FloatArray, group: IntArray, n_groups: int) -> FloatArray:
    """Add up the rows of `values` that belong to each group, usually a subject."""
    if values.ndim == 1:
        return np.bincount(group, weights=values, minlength=n_groups).astype(float, copy=False)
    n_rows = len(group)
    members = sparse.csc_array((np.ones(n_rows), group, np.arange(n_rows + 1)), shape=(n_groups, n_rows))
    flat = values.reshape(n_rows, int(np.prod(values.shape[1:])))
    return (members @ flat).reshape(n_groups, *values.shape[1:])


def influence(
    scores: FloatArray,
    information: FloatArray,
    earlier: Iterable[tuple[FloatArray, FloatArray]] = (),
) -> FloatArray:
    """Give each subject's first-order share of the estimation error, (n_subjects, n_params).

    If U(β, γ) = Σᵢ Uᵢ = 0 and an earlier stage has γ̂ − γ ≈ Σᵢ φᵢ, then
    β̂ − β ≈ Σᵢ (−∂U/∂β)⁻¹ (Uᵢ + ∂U/∂γ · φᵢ).

    Parameters
    ----------
    scores : ndarray of shape (n_subjects, n_params)
        The Uᵢ.
    information : ndarray of shape (n_params, n_params)
        −∂U/∂β, summed over subjects.
    earlier : iterable of (derivative, influence)
        For each stage that U used: ∂U/∂γ, summed over subjects, and that stage's influence values.
    """
    for derivative, values in earlier:
        scores = scores + values @ derivative.T
    return scores @ invert(information).T


def sandwich(values: FloatArray) -> FloatArray:
    """Turn influence values into the covariance of the estimates."""
    return values.T @ values
