"""Bůžková and Lumley's simulations, in which a covariate drives both the visits and the outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state, check_scalar

from visitwise._numerics.arrays import FloatArray, IntArray, expand_ranges


def make_informative_visits(
    n_subjects: int = 200, *, followup: float = 4.0, updates_per_unit: int = 100, random_state: Any = None
) -> tuple[pd.DataFrame, FloatArray]:
    """Simulate a binary outcome that is seen more often when it is likely.

    This is the setting of Bůžková and Lumley's paper on generalised linear models. The truth is
    P(y = 1 | x) = Φ((2 − time + x) √3/π). The rate of visits is exp(0.2 x + 0.3 z), and z also raises
    the outcome, so a fit of y on x that ignores the visit times is biased.

    Parameters
    ----------
    n_subjects : int, default=200
    followup : float, default=4
        Follow-up ends uniformly between half of this and all of it. It is about the median number of visits.
    updates_per_unit : int, default=100
        How often x and z are drawn anew in a unit of time. Each draw is a row with a missing outcome.
    random_state : int, RandomState or None, default=None

    Returns
    -------
    X : DataFrame
        ``id``, ``time``, ``x``, ``z`` and ``end``, the end of follow-up.
    y : ndarray
        The outcome at visits, and NaN on the other rows.

    Examples
    --------
    >>> from visitwise.datasets import make_informative_visits
    >>> X, y = make_informative_visits(20, random_state=0)
    >>> list(X)
    ['id', 'time', 'x', 'z', 'end']
    """
    rng = check_random_state(random_state)
    grid = _Grid.draw(n_subjects, followup, updates_per_unit, rng)
    x = rng.random_sample(len(grid.subject)) < 0.8
    deviation = np.where(x, 2.0, 1.0)
    excess = deviation * rng.standard_normal(len(x))
    z = np.where(x, 0.0, 2.0) + excess
    cell, time = grid.visits(np.exp(0.2 * x + 0.3 * z), rng)

    noise = (
        0.5 * excess[cell] + rng.normal(0, 0.5, n_subjects)[grid.subject[cell]] + rng.normal(size=len(cell))
    )
    # The noise's variance depends on x, so each row has its own scale.
    scale = np.sqrt(1 + 0.5**2 + (0.5 * deviation[cell]) ** 2)
    y = scale * (2 - time + x[cell]) * np.sqrt(3) / np.pi + noise > 0
    return grid.table(x, z, cell, time, y)


def make_informative_counts(
    n_subjects: int = 200,
    *,
    followup: float = 8.0,
    trend: Callable[[FloatArray], FloatArray] | None = None,
    auxiliary_effect: float = -0.25,
    updates_per_unit: int = 100,
    random_state: Any = None,
) -> tuple[pd.DataFrame, FloatArray]:
    """Simulate counts whose visit times depend on a covariate that the outcome model leaves out.

    This is the setting of Bůžková and Lumley's paper on loglinear models. The truth is
    log E[y | x] = trend(time) + 0.5 x + 0.125, and the rate of visits is 0.45 exp(−0.2 x + 0.3 z).

    Parameters
    ----------
    n_subjects : int, default=200
    followup : float, default=8
        Follow-up ends uniformly between half of this and all of it. It is about the median number of visits.
    trend : callable, optional
        A function of an array of times; 0.1 √t by default.
    auxiliary_effect : float, default=-0.25
        The effect of z on the log mean. The paper prints −1, which gives a very heavy-tailed outcome.
    updates_per_unit : int, default=100
        How often x and z are drawn anew in a unit of time. Each draw is a row with a missing outcome.
    random_state : int, RandomState or None, default=None

    Returns
    -------
    X : DataFrame
        ``id``, ``time``, ``x``, ``z`` and ``end``, the end of follow-up.
    y : ndarray
        The outcome at visits, and NaN on the other rows.

    Examples
    --------
    >>> from visitwise.datasets import make_informative_counts
    >>> X, y = make_informative_counts(20, random_state=0)
    >>> X["id"].nunique()
    20
    """
    rng = check_random_state(random_state)
    grid = _Grid.draw(n_subjects, followup, updates_per_unit, rng)
    x = rng.random_sample(len(grid.subject)) < 0.5
    deviation = np.where(x, 1.0, 2.0)
    excess = deviation * rng.standard_normal(len(x))
    z = np.where(x, 2.0, 4.0) + excess
    cell, time = grid.visits(0.45 * np.exp(-0.2 * x + 0.3 * z), rng)

    # Dividing by E[exp(effect · z) | x] keeps z from confounding the effect of x.
    linear = 0.5 * x[cell] + auxiliary_effect * excess[cell] - (auxiliary_effect * deviation[cell]) ** 2 / 2
    linear += rng.normal(0, 0.5, n_subjects)[grid.subject[cell]]
    linear += 0.1 * np.sqrt(time) if trend is None else trend(time)
    return grid.table(x, z, cell, time, rng.poisson(np.exp(linear)))


@dataclass(frozen=True)
class _Grid:
    """Each subject's follow-up, in cells over which the covariates are constant."""

    end: FloatArray
    subject: IntArray
    start: FloatArray
    width: FloatArray

    @classmethod
    def draw(cls, n_subjects: int, followup: float, per_unit: int, rng: np.random.RandomState) -> "_Grid":
        check_scalar(n_subjects, "n_subjects", Integral, min_val=1)
        check_scalar(followup, "followup", Real, min_val=0, max_val=np.inf, include_boundaries="neither")
        check_scalar(per_unit, "updates_per_unit", Integral, min_val=1)
        end = rng.uniform(followup / 2, followup, n_subjects)
        subject, step = expand_ranges(np.zeros(n_subjects, dtype=int), np.ceil(end * per_unit).astype(int))
        start = step / per_unit
        return cls(end, subject, start, np.clip(end[subject] - start, 0, 1 / per_unit))

    def visits(self, rate: FloatArray, rng: np.random.RandomState) -> tuple[IntArray, FloatArray]:
        """Draw a Poisson process with a gamma frailty of variance 0.01, as sorted (cell, time)."""
        frailty = rng.gamma(100, 0.01, len(self.end))
        cell = np.repeat(np.arange(len(rate)), rng.poisson(frailty[self.subject] * rate * self.width))
        time = self.start[cell] + self.width[cell] * rng.random_sample(len(cell))
        return cell, time[np.lexsort((time, cell))]

    def table(
        self, x: Any, z: FloatArray, cell: IntArray, time: FloatArray, outcome: Any
    ) -> tuple[pd.DataFrame, FloatArray]:
        """Put each visit after its cell's row."""
        source = np.insert(np.arange(len(z)), cell + 1, cell)
        subject = self.subject[source]
        X = {"id": subject + 1, "time": np.insert(self.start, cell + 1, time), "x": x[source].astype(int)}
        X |= {"z": z[source], "end": self.end[subject]}
        return pd.DataFrame(X), np.insert(np.full(len(z), np.nan), cell + 1, outcome)
