"""Sandwich covariances, built from each subject's influence on the estimates."""

from collections.abc import Iterable

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.solver import invert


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
