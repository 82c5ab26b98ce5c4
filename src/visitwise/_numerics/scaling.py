"""Standardised columns for the solver, and the way back to the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Scaling:
    """The centre and spread of a design's columns.

    Columns are centred only where something absorbs the shift: a column of ones, which is
    `intercept`, or an unspecified baseline.
    """

    center: FloatArray
    scale: FloatArray
    intercept: int | None

    @classmethod
    def of(
        cls, design: FloatArray, *, baseline: bool = False, weights: FloatArray | None = None
    ) -> "Scaling":
        """Measure a design, whose rows may have weights. With `baseline`, it is centred even without an intercept."""
        ones = [j for j in np.flatnonzero(design[0] == 1) if (design[:, j] == 1).all()]
        intercept = int(ones[0]) if ones and not baseline else None
        centered = (baseline or ones) and design.size  # np.average fails on a model without terms
        center = np.average(design, axis=0, weights=weights) if centered else np.zeros(design.shape[1])
        if intercept is not None:
            center[intercept] = 0.0
        deviation = design - center
        if weights is not None:
            deviation = deviation * np.sqrt(weights / weights.mean())[:, None]
        scale = np.sqrt(np.einsum("ij,ij->j", deviation, deviation) / len(design))
        # The spread of a constant column is the rounding error of its mean.
        return cls(center, np.where(scale > 1e-11 * np.abs(center), scale, np.abs(center) + 1), intercept)

    def apply(self, design: FloatArray) -> FloatArray:
        """Standardise rows of the design."""
        standard = design - self.center
        standard /= self.scale
        return standard

    @property
    def to_user(self) -> FloatArray:
        """The matrix T with ``coef = T @ standard_coef``; influence values become ``values @ T.T``."""
        matrix = np.diag(1 / self.scale)
        if self.intercept is not None:
            matrix[self.intercept] -= self.center / self.scale
        return matrix


def dependent_columns(gram: FloatArray, *, tolerance: float = 1e-12) -> BoolArray:
    """Mark the columns that are zero or part of a linear relation, from their standardised X'X / n."""
    if gram.size == 0:
        return np.zeros(0, dtype=bool)
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values < tolerance * max(values.max(), 1.0)]
    return (null**2).sum(axis=1) > 1e-8


def independent_columns(gram: FloatArray, *, tolerance: float) -> BoolArray:
    """Mark the columns that add something to the earlier ones, from their standardised X'X / n."""
    kept = np.zeros(len(gram), dtype=bool)
    for j in range(len(kept)):
        kept[j] = True
        kept[j] = not dependent_columns(gram[np.ix_(kept, kept)], tolerance=tolerance).any()
    return kept


def weighted_quantile(values: FloatArray, share: Any, weights: FloatArray, *, lower: bool = False) -> Any:
    """Give NumPy's linear or lower quantiles of values that are each repeated by their weight."""
    if (weights == 1).all():
        return np.quantile(values, share, method="lower" if lower else "linear")
    order = np.argsort(values)
    total = np.cumsum(weights[order] / min(weights.min(), 1.0))
    position = share * (total[-1] - 1)
    places = np.searchsorted(total, [np.floor(position) + 0.5, np.floor(position) + 1.5])
    below, above = values[order[np.minimum(places, len(order) - 1)]]
    return below if lower else below + (above - below) * (position % 1)
