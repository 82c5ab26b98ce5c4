"""Make times that differ only by rounding equal, before any two of them are compared."""

from fractions import Fraction

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, scattered_sample
from visitwise._numerics.times import ROUNDING, SINGLE_ROUNDING


def rounding_error(values: FloatArray, *, single: bool = False) -> FloatArray:
    """Bound each number's rounding error. `single` says that the column's type is float32."""
    size = np.nan_to_num(np.abs(values))
    fractions = size[size != np.floor(size)]
    if len(fractions) == 0 and not (single and size.max(initial=0) > 2**24):
        return np.zeros(len(size))
    if single or _printed_from_single(fractions):
        return SINGLE_ROUNDING * size
    # Of float32 values held as float64, some fill all their digits, as halves and quarters do not.
    if (fractions[_fit_single(fractions)].astype(np.float32).view(np.uint32) % 16).any():
        return np.where(_fit_single(size), SINGLE_ROUNDING, ROUNDING) * size
    return ROUNDING * size


def _fit_single(values: FloatArray) -> BoolArray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32) == values


def _printed_from_single(values: FloatArray) -> bool:
    """Whether numbers of eight or nine digits are just as a float32 column is written to a file."""
    sample = [value for value in values[scattered_sample(len(values), 200)].tolist() if value < 1e7]
    long = any(float(f"{value:.7g}") != value for value in sample)
    return long and all(float(str(np.float32(value))) == value for value in sample)


def difference(later: FloatArray, earlier: FloatArray) -> FloatArray:
    """Subtract, so that 2010.3 - 2010.1 is 0.2 and not 0.20000000000005."""
    exact = later - earlier
    short = np.round(exact, 6)
    lost = np.spacing(np.maximum(np.abs(later), np.abs(earlier)))
    return np.where((np.abs(short - exact) <= lost) & (earlier != 0), short, exact)


def snap(values: FloatArray, target: FloatArray | float, error: FloatArray) -> FloatArray:
    """Move the values that are within `error` of their target onto it."""
    return np.where(np.abs(values - target) <= error, target, values)


def equate(*columns: tuple[IntArray, FloatArray, FloatArray]) -> list[FloatArray]:
    """Give one value to a subject's times that differ by rounding: the first column's, and its latest.

    Each column is the subjects, the times and their rounding errors.
    """
    subject, time, error = (np.concatenate(part) for part in zip(*columns, strict=True))
    sizes = [len(column[0]) for column in columns]
    # Few times have a close neighbour in any subject, and only those need sorting by subject.
    ordered = np.sort(time[np.isfinite(time)])
    steps = np.diff(ordered)
    close = np.flatnonzero((steps > 0) & (steps <= 2 * error.max(initial=0)))
    if len(close):
        rows = np.flatnonzero(pd.Series(time).isin(np.r_[ordered[close], ordered[close + 1]]))
        rows = rows[np.lexsort((time[rows], subject[rows]))]
        apart = (np.diff(subject[rows]) != 0) | (np.diff(time[rows]) > error[rows][1:] + error[rows][:-1])
        first = np.r_[True, apart]
        group = np.cumsum(first) - 1
        source = np.searchsorted(np.cumsum(sizes), rows, side="right")
        preferred = rows[np.lexsort((-time[rows], source, group))[first]]
        time[rows] = time[preferred[group]]
    return np.split(time, np.cumsum(sizes)[:-1])


def round_up(subject: IntArray, time: FloatArray, step: Fraction, error: FloatArray) -> FloatArray:
    """Move each time to the first multiple of `step` that is not before it, but for rounding."""
    # Dividing whole numbers rounds as the times themselves were rounded, so one on the grid stays there.
    above, below = float(step.numerator), float(step.denominator)
    multiple = np.round(time * below / above)
    rounded = (multiple + (multiple * above / below < time - error)) * above / below + 0.0
    # No result moves back, even by a last digit: 3 * 0.1 stays as it is, and its visit joins it there.
    past = (time > rounded) & (time - rounded <= ROUNDING * np.abs(time))
    if not past.any():
        return rounded
    return equate((subject, np.where(past, time, rounded), ROUNDING * np.abs(rounded)))[0]
