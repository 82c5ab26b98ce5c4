"""Sandwich covariances, built from each subject's influence on the estimates."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.scaling import independent_columns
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


def score_test(scores: FloatArray, counts: FloatArray | None = None) -> tuple[float, int, float]:
    """Test that independent rows of scores have mean zero: χ², its degrees of freedom and the p-value.

    A row stands for `counts` equal ones. Columns that add nothing to the earlier ones are left out.
    """
    counts = np.ones(len(scores)) if counts is None else counts
    total, variance = counts @ scores, (scores.T * counts) @ scores
    kept = independent_columns(variance, tolerance=1e-8)
    statistic = float(total[kept] @ invert(variance[np.ix_(kept, kept)]) @ total[kept])
    return statistic, int(kept.sum()), float(special.chdtrc(kept.sum(), statistic)) if kept.any() else 1.0
