"""Monotone links from a marker's own values to a normal scale. They are part of saved models.

A measurement says in which interval its normal score lies; that of an exact value has no width.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from visitwise._numerics.arrays import BoolArray, FloatArray, sum_by_group

# "auto" takes a marker with at most this many values as ordinal.
MAX_AUTO_LEVELS = 10
# A value that makes up this share of the measurements stands for an interval of scores.
_ATOM = 0.05
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Scores(NamedTuple):
    """The bounds of some measurements' normal scores. `far` marks those beyond the marker's range."""

    low: FloatArray
    high: FloatArray
    far: BoolArray

    @property
    def middle(self) -> FloatArray:
        """The scores themselves, or the medians of their intervals."""
        middle, wide = self.low.copy(), self.low < self.high
        share = (special.ndtr(self.low[wide]) + special.ndtr(self.high[wide])) / 2
        middle[wide] = np.clip(special.ndtri(share), -8, 8)
        return middle


class Moments(NamedTuple):
    """The mean and variance of a measurement, and the slope of its regression on its normal score."""

    mean: FloatArray
    variance: FloatArray
    slope: FloatArray


class Link:
    """How a marker's values become normal scores, and back."""

    name: ClassVar[str]

    @property
    def is_linear(self) -> bool:
        """Whether a measurement's mean needs no variance."""
        return False

    def scores(self, values: FloatArray) -> Scores:
        """Place some values, none of them missing."""
        raise NotImplementedError

    def log_slopes(self, values: FloatArray) -> FloatArray:
        """Give what the log-likelihood of each value's score lacks of one in the marker's own units."""
        raise NotImplementedError

    def inverse(self, score: FloatArray) -> FloatArray:
        """Give the values of some scores."""
        raise NotImplementedError

    def moments(self, mean: FloatArray, deviation: FloatArray) -> Moments:
        """Describe the value of a normal score with some mean and standard deviation, by Gauss-Hermite quadrature."""
        center = self.inverse(mean)
        first, second, along = np.zeros((3, len(mean)))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            change = self.inverse(mean + node * deviation) - center
            first += weight * change
            second += weight * change**2
            along += weight * node * change
        return Moments(center + first, np.maximum(second - first**2, 0), along / deviation)


@dataclass(frozen=True)
class IdentityLink(Link):
    """The score is the standardised value. One at or beyond a limit means "at most" or "at least" that."""

    name: ClassVar[str] = "identity"
    center: float
    scale: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def is_linear(self) -> bool:
        """Whether there are no limits."""
        return bool(np.isinf(self.low) and np.isinf(self.high))

    def scores(self, values: FloatArray) -> Scores:
        """Place some values."""
        score = (np.clip(values, self.low, self.high) - self.center) / self.scale
        low, high = np.where(values <= self.low, -np.inf, score), np.where(values >= self.high, np.inf, score)
        return Scores(low, high, np.zeros(len(values), dtype=bool))

    def log_slopes(self, values: FloatArray) -> FloatArray:
        """Give the change of unit, for exact values."""
        return -np.log(self.scale) * ((values > self.low) & (values < self.high))

    def inverse(self, score: FloatArray) -> FloatArray:
        """Give the values of some scores."""
        return np.clip(score * self.scale + self.center, self.low, self.high)

    def moments(self, mean: FloatArray, deviation: FloatArray) -> Moments:
        """Describe the value of a normal score."""
        if not self.is_linear:
            return super().moments(mean, deviation)
        return Moments(self.inverse(mean), (deviation * self.scale) ** 2, np.full(len(mean), self.scale))


@dataclass(frozen=True)
class OrdinalLink(Link):
    """Level k is seen when the score lies between ``cuts[k]`` and ``cuts[k + 1]``."""

    name: ClassVar[str] = "ordinal"
    levels: FloatArray
    cuts: FloatArray

    def scores(self, values: FloatArray) -> Scores:
        """Place some values. One between two levels is either, and one beyond them all is the nearest."""
        values = np.clip(values, self.levels[0], self.levels[-1])
        below = np.searchsorted(self.levels, values, side="right") - 1
        above = np.searchsorted(self.levels, values)
        return Scores(self.cuts[below], self.cuts[above + 1], np.zeros(len(values), dtype=bool))

    def log_slopes(self, values: FloatArray) -> FloatArray:
        """Give nothing: the likelihood is a probability."""
        return np.zeros(len(values))

    def inverse(self, score: FloatArray) -> FloatArray:
        """Give the levels of some scores."""
        return self.levels[np.searchsorted(self.cuts[1:-1], score)]

    def moments(self, mean: FloatArray, deviation: FloatArray) -> Moments:
        """Describe the level of a normal score."""
        steps = self.levels - self.levels[0]
        distance = (mean[:, None] - self.cuts[1:-1]) / deviation[:, None]
        above = special.ndtr(distance)
        first = above @ np.diff(steps)
        slope = _density(distance) @ np.diff(steps) / deviation
        return Moments(self.levels[0] + first, np.maximum(above @ np.diff(steps**2) - first**2, 0), slope)


@dataclass(frozen=True)
class RankLink(Link):
    """Straight lines through the points (`knots`, `knot_scores`), which follow the training values' normal scores.

    The common value ``atoms[j]`` stands for the scores ``atom_scores[j]``, and for a cell of the marker's own scale
    that is ``atom_widths[j]`` wide.
    """

    name: ClassVar[str] = "rank"
    knots: FloatArray
    knot_scores: FloatArray
    atoms: FloatArray
    atom_scores: FloatArray
    atom_widths: FloatArray
    low: float = -np.inf
    high: float = np.inf

    def scores(self, values: FloatArray) -> Scores:
        """Place some values. One beyond the knots is at least as far out as the last."""
        values = np.clip(values, self.low, self.high)
        score = np.interp(values, self.knots, self.knot_scores)
        under, over = values < self.knots[0], values > self.knots[-1]
        low = np.where(under | (values == self.low), -np.inf, score)
        high = np.where(over | (values == self.high), np.inf, score)
        for atom, bounds in zip(self.atoms, self.atom_scores, strict=True):
            low[values == atom], high[values == atom] = bounds
        return Scores(low, high, under | over)

    def log_slopes(self, values: FloatArray) -> FloatArray:
        """Give the log slopes. An atom's probability is spread over its cell, and the far values' over a long tail."""
        piece = np.clip(np.searchsorted(self.knots, values) - 1, 0, len(self.knots) - 2)
        slope = (np.diff(self.knot_scores) / np.diff(self.knots))[piece]
        unit = np.ptp(self.knots) / 10
        beyond = np.abs(values - np.clip(values, self.knots[0], self.knots[-1]))
        slope = np.where(beyond > 0, unit / (unit + beyond) ** 2, slope)
        for atom, width in zip(self.atoms, self.atom_widths, strict=True):
            slope[values == atom] = 1 / width
        return np.log(slope) * ((values > self.low) & (values < self.high))

    def inverse(self, score: FloatArray) -> FloatArray:
        """Give the values of some scores, within the training values' range."""
        return np.interp(score, self.knot_scores, self.knots)


def learn_link(
    name: str, values: FloatArray, weights: FloatArray, low: float, high: float, *, centered: bool
) -> Link:
    """Learn a link from weighted values that differ, within their limits. `name` may be "auto"."""
    levels, position = np.unique(np.clip(values, low, high), return_inverse=True)
    mass = sum_by_group(weights, position, len(levels))
    if name == "identity":
        center = float(np.average(levels, weights=mass))
        return IdentityLink(
            center * centered, float(np.sqrt(np.average((levels - center) ** 2, weights=mass))), low, high
        )

    kept = _within_reach(levels, mass)
    levels, mass = levels[kept], mass[kept]
    if name == "ordinal" or len(levels) <= (MAX_AUTO_LEVELS if name == "auto" else 2):
        return OrdinalLink(levels, _cuts(mass))
    is_atom = (mass >= _ATOM * mass.sum()) | (levels == low) | (levels == high)
    kept = is_atom | _within_tails(levels, np.where(is_atom, 0.0, mass))
    return _rank_link(levels[kept], mass[kept], is_atom[kept], low, high)


def link_influence(scores: Scores, weights: FloatArray, *, with_scale: bool) -> FloatArray:
    """Give each measurement's influence on the location and the log scale of a learnt link.

    The link makes the sample's scores standard, so it takes up their sampling error. These two are most of that.
    """
    first, second = scores.low.copy(), scores.low**2 - 1
    wide = scores.low < scores.high
    low, high = (np.clip(bound[wide], -40, 40) for bound in (scores.low, scores.high))
    mass = np.maximum(special.ndtr(high) - special.ndtr(low), 1e-12)
    first[wide] = (_density(low) - _density(high)) / mass
    second[wide] = (low * _density(low) - high * _density(high)) / mass
    values = np.column_stack([first, second * with_scale]) * ~scores.far[:, None]
    values -= np.average(values, axis=0, weights=weights)
    weighted = values * weights[:, None]
    return weighted @ np.linalg.pinv(values.T @ weighted)


def _density(score: FloatArray) -> FloatArray:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def _cuts(mass: FloatArray) -> FloatArray:
    return np.r_[-np.inf, special.ndtri(np.cumsum(mass)[:-1] / mass.sum()), np.inf]


def _quantiles(levels: FloatArray, mass: FloatArray, scores: list[float]) -> FloatArray:
    return levels[np.searchsorted(np.cumsum(mass), special.ndtr(scores) * mass.sum())]


def _before_gaps(levels: FloatArray, mass: FloatArray) -> BoolArray:
    """Mark all but a few values beyond a gap of twenty times the others' range, such as 999 after 0 and 1."""
    kept = np.ones(len(levels), dtype=bool)
    uncommon = np.where(np.arange(len(mass)) == mass.argmax(), 0, mass)
    for side in (-1, 1):
        values, own = side * levels[::side], uncommon[::side]
        # The range leaves out the other end, which may be absurd too.
        start = min(
            np.searchsorted(np.cumsum(mass[::side]), _ATOM * mass.sum()),
            np.searchsorted(np.cumsum(own), own.sum() / 4),
        )
        width, inside = values[:-1] - values[start], np.cumsum(own)[:-1]
        # Where nearly all values are zero, the first few of the others must not pass for the whole range.
        few = np.cumsum(mass[::-side])[-2::-1] < np.minimum(_ATOM * mass.sum(), 3 * inside)
        if len(gaps := np.flatnonzero(few & (width > 0) & (np.diff(values) > 20 * width))):
            kept &= side * levels <= values[gaps[0]]
    return kept


def _within_reach(levels: FloatArray, mass: FloatArray) -> BoolArray:
    """Mark the values within five widths of the middle 97%, whatever the marker's kind.

    The commonest value counts for half at most, or a marker that is nearly always zero would have no width.
    """
    kept = _before_gaps(levels, mass)
    mass = mass * kept
    low, high = _quantiles(levels, np.minimum(mass, mass.sum() - mass.max()), [-2.17, 2.17])
    reach = 5 * (high - low) or np.inf
    return kept & (levels >= low - reach) & (levels <= high + reach)


def _within_tails(levels: FloatArray, mass: FloatArray) -> BoolArray:
    """Mark the values within normal scores of ±4.5, if each tail goes on as it is between scores of 0 and ±1.8."""
    kept = np.ones(len(levels), dtype=bool)
    if np.count_nonzero(mass) < 20:
        return kept
    for side in (-1, 1):
        middle, inner, outer = side * _quantiles(levels, mass, [0, side * 0.9, side * 1.8])
        step = max(outer - inner, inner - middle)
        growth = np.clip(step / (inner - middle), 1, 4) if inner > middle else 4.0
        kept &= side * levels <= outer + (step * (growth + growth**2 + growth**3) or np.inf)
    return kept


def _rank_link(levels: FloatArray, mass: FloatArray, is_atom: BoolArray, low: float, high: float) -> RankLink:
    cuts = _cuts(mass)
    # An atom's cell reaches halfway to its neighbours. One at an end keeps its whole tail of scores.
    edges = np.r_[levels[0], (levels[:-1] + levels[1:]) / 2, levels[-1]]
    widths = np.diff(edges) * np.r_[2, np.ones(len(levels) - 2), 2]
    if is_atom[0]:
        edges[1] = levels[0]
    if is_atom[-1]:
        edges[-2] = levels[-1]
    at_atom = np.r_[False, is_atom[:-1] | is_atom[1:], False]
    middles = special.ndtri((np.cumsum(mass) - mass / 2) / mass.sum())
    order = np.argsort(scores := np.r_[middles[~is_atom], cuts[at_atom]])
    scores, values = scores[order], np.r_[levels[~is_atom], edges[at_atom]][order]

    # Few knots smooth the noise out of a small sample, and keep the measurements out of the saved model.
    n_knots = int(np.clip(2 * len(levels) ** (1 / 3), 4, 24)) + 1
    grid = np.linspace(scores[0], scores[-1], max(n_knots, min(len(levels), 12)))
    inside_atom = is_atom[np.searchsorted(cuts, grid[1:-1]) - 1]
    near_cut = np.abs(grid[1:-1, None] - cuts[at_atom]).min(axis=1, initial=1) < 0.05
    knot_scores = np.unique(np.r_[grid[[0, -1]], grid[1:-1][~inside_atom & ~near_cut], cuts[at_atom]])
    atom_scores = np.column_stack([cuts[:-1], cuts[1:]])[is_atom]
    knots = np.interp(knot_scores, scores, values)
    return RankLink(knots, knot_scores, levels[is_atom], atom_scores, widths[is_atom], low, high)
