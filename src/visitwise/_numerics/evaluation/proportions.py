"""Weighted proportions and their differences, with intervals that hold near 0 and 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.evaluation.scores import Estimate


class Bounded(NamedTuple):
    """An estimate and the ends of its confidence interval."""

    estimate: Estimate
    low: float
    high: float

    @classmethod
    def undefined(cls) -> "Bounded":
        """Stand for a value that the data cannot give."""
        return cls(Estimate.undefined(0), np.nan, np.nan)


def proportion(
    marked: BoolArray,
    weights: FloatArray,
    quantile: float,
    influence: Callable[[FloatArray], FloatArray] | None = None,
) -> Bounded:
    """Estimate the weighted share of the `marked` subjects, with Wilson's interval, which exists at 0 and 1.

    Weights that were estimated need their window's `influence`.
    """
    total = weights.sum()
    if not total > 0:
        return Bounded.undefined()
    share = float((weights * marked).sum() / total)
    terms = weights * (marked - share) / total
    values = terms if influence is None else influence(terms)
    # The size of an uncensored, unweighted group that would be as precise; without any spread, Kish's.
    size = share * (1 - share) / (values @ values) if 0 < share < 1 else total**2 / (weights @ weights)
    pull = quantile**2 / size
    center, margin = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = (center - margin) / (1 + pull), (center + margin) / (1 + pull)
    # Rounding must not put a share of 0 or 1 outside its interval.
    return Bounded(Estimate(share, values), float(min(max(low, 0), share)), float(max(min(high, 1), share)))


def difference(first: Bounded, second: Bounded, factor: float) -> Bounded:
    """Estimate first − factor · second, for a factor of at least 0.

    Each end of the interval combines the distances to those ends of the parts' intervals that pull its way, as
    correlated standard errors combine (the method of variance estimates recovery).
    """
    (a, a_influence), (b, b_influence) = first.estimate, second.estimate
    spread = np.linalg.norm(a_influence) * np.linalg.norm(b_influence)
    correlation = a_influence @ b_influence / spread if spread > 0 else 0.0

    def margin(own: float, other: float) -> float:
        return float(np.sqrt(max(own**2 + other**2 - 2 * correlation * own * other, 0)))

    value = a - factor * b
    return Bounded(
        Estimate(value, a_influence - factor * b_influence),
        value - margin(a - first.low, factor * (second.high - b)),
        value + margin(first.high - a, factor * (b - second.low)),
    )
