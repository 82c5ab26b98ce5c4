"""Distributions of a standardised gap W, with mean 0 and variance 1, and the moments of their tails."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Tail(NamedTuple):
    """K₁(w) = E[W | W > w] and K₂(w) = E[W² | W > w], with their derivatives in w."""

    first: FloatArray
    second: FloatArray
    first_slope: FloatArray
    second_slope: FloatArray

    @classmethod
    def of(cls, w: FloatArray, first: FloatArray, second: FloatArray, hazard: FloatArray) -> "Tail":
        """Add the derivatives: for any distribution, Kᵣ' = hazard · (Kᵣ − wʳ)."""
        return cls(first, second, hazard * (first - w), hazard * (second - w**2))


class Distribution(ABC):
    """The distribution F₀ that stands in for the unseen end of a censored gap."""

    bounded = False  # whether it calls some values impossible

    @abstractmethod
    def tail(self, w: FloatArray) -> Tail:
        """Give the moments beyond each finite w."""

    @abstractmethod
    def log_density(self, w: FloatArray) -> FloatArray:
        """Give the log of the density."""

    @abstractmethod
    def log_survival(self, w: FloatArray) -> FloatArray:
        """Give log P(W > w)."""

    @abstractmethod
    def invert_log_survival(self, log_p: FloatArray) -> FloatArray:
        """Find the w with log P(W > w) = log_p."""


class _Normal(Distribution):
    def tail(self, w: FloatArray) -> Tail:
        # φ / (1 − Φ) is 0/0 far out; erfcx has the common factor exp(−w²/2) taken out.
        hazard = np.sqrt(2 / np.pi) / special.erfcx(w / np.sqrt(2))
        return Tail.of(w, hazard, 1 + w * hazard, hazard)

    def log_density(self, w: FloatArray) -> FloatArray:
        return -(w**2 + np.log(2 * np.pi)) / 2

    def log_survival(self, w: FloatArray) -> FloatArray:
        return special.log_ndtr(-w)

    def invert_log_survival(self, log_p: FloatArray) -> FloatArray:
        return -special.ndtri_exp(log_p)


class _StudentT3(Distribution):
    """Student's t on 3 degrees of freedom, over √3: the density is 2 / π(1 + w²)².

    With a = 2 arccot(w), the tail holds (a − sin a) / 2π of the mass, 1 / π(1 + w²) of the first moment
    and (a + sin a) / 2π of the second.
    """

    def tail(self, w: FloatArray) -> Tail:
        angle = 2 * np.arctan2(1, w)
        mass = _less_sine(angle)
        ratio = 1 / (1 + w**2)
        return Tail.of(w, 2 * ratio / mass, (angle + np.sin(angle)) / mass, 4 * ratio**2 / mass)

    def log_density(self, w: FloatArray) -> FloatArray:
        return np.log(2 / np.pi) - 2 * np.log1p(w**2)

    def log_survival(self, w: FloatArray) -> FloatArray:
        return np.log(_less_sine(2 * np.arctan2(1, w)) / (2 * np.pi))

    def invert_log_survival(self, log_p: FloatArray) -> FloatArray:
        return -special.stdtrit(3, np.exp(log_p)) / np.sqrt(3)


def _less_sine(a: FloatArray) -> FloatArray:
    """Give a − sin a, by its series where the difference would cancel."""
    s = a**2
    return np.where(a < 0.1, a * s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72))), a - np.sin(a))


class _Exponential(Distribution):
    """A unit exponential less 1. Below −1, being beyond w says nothing."""

    bounded = True

    def tail(self, w: FloatArray) -> Tail:
        first = np.maximum(w + 1, 0)
        return Tail(first, 1 + first**2, (first > 0).astype(float), 2 * first)

    def log_density(self, w: FloatArray) -> FloatArray:
        return np.where(w >= -1, -(w + 1), -np.inf)

    def log_survival(self, w: FloatArray) -> FloatArray:
        return -np.maximum(w + 1, 0)

    def invert_log_survival(self, log_p: FloatArray) -> FloatArray:
        return -1 - log_p


NAMED_DISTRIBUTIONS: dict[str, Distribution] = {
    "normal": _Normal(),
    "t3": _StudentT3(),
    "exponential": _Exponential(),
}


class Standardised(Distribution):
    """A continuous scipy distribution, shifted and scaled to mean 0 and variance 1.

    Its tail moments are tabulated once, at knots between which Gauss's rule is exact to ten digits. A
    query adds the piece from w to the next knot.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        self.classic = hasattr(source, "logsf")  # scipy's newer random variables have other method names
        self.center = float(source.mean())
        self.spread = float(source.std() if self.classic else source.standard_deviation())
        self.bounded = bool(np.isfinite(source.support()).any())

    @property
    def has_density(self) -> bool:
        """Whether a density holds the mass. scipy's newer discrete variables have a logpdf too."""
        return hasattr(self.source, "logpdf") and bool(self._table[1][0, 0] > 0.5)

    def tail(self, w: FloatArray) -> Tail:
        """Give the moments beyond each finite w."""
        knots, beyond = self._table
        # Where the mass underflows or the support ends, the excess over w keeps its last distribution.
        last = knots[np.flatnonzero(beyond[0] > 1e-260)[-1]]
        inside, shift = np.clip(w, knots[0], last), np.maximum(w - last, 0)
        # A step out of the model's domain gives NaN, which sorts past the end and must come back as NaN.
        following = np.minimum(np.searchsorted(knots, inside, side="right"), len(knots) - 1)
        mass, first, second = self._integrate(inside, knots[following]) + beyond[:, following]
        below = w <= knots[0]
        first, second = np.where(below, 0.0, first / mass), np.where(below, 1.0, second / mass)
        tail = Tail.of(inside, first, second, np.where(below, 0.0, self._density(inside) / mass))
        return Tail(
            first + shift,
            second + shift * (2 * first + shift),
            np.where(shift > 0, 1.0, tail.first_slope),
            np.where(shift > 0, 2 * (first + shift), tail.second_slope),
        )

    def log_density(self, w: FloatArray) -> FloatArray:
        """Give the log of the density."""
        return self._call("logpdf", "logpdf", self.center + self.spread * w) + np.log(self.spread)

    def log_survival(self, w: FloatArray) -> FloatArray:
        """Give log P(W > w)."""
        return self._call("logsf", "logccdf", self.center + self.spread * w)

    def invert_log_survival(self, log_p: FloatArray) -> FloatArray:
        """Find the w with log P(W > w) = log_p."""
        return (self._call("isf", "iccdf", np.exp(log_p)) - self.center) / self.spread

    def _call(self, classic: str, newer: str, values: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):  # far tails overflow on their way to zero
            return getattr(self.source, classic if self.classic else newer)(values)

    def _density(self, w: FloatArray) -> FloatArray:
        return np.nan_to_num(np.exp(self.log_density(w)), posinf=0.0)

    def _integrate(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """Integrate 1, u and u² against the density over each piece; shape (3, n_pieces)."""
        half = (high - low)[:, None] / 2
        u = low[:, None] + half * (1 + _NODES)
        mass = self._density(u) * half
        return np.stack([mass @ _WEIGHTS, (mass * u) @ _WEIGHTS, (mass * u * u) @ _WEIGHTS])

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        """The knots, and the three integrals beyond each."""
        low, high = (np.array(self.source.support(), dtype=float) - self.center) / self.spread
        knots = np.unique(np.clip(np.sinh(np.arange(-90, 90, 0.25)), low, high))
        for _ in range(36):
            middle = (knots[:-1] + knots[1:]) / 2
            pieces = self._integrate(knots[:-1], middle) + self._integrate(middle, knots[1:])
            beyond = np.cumsum(np.pad(pieces, ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]
            error = np.abs(self._integrate(knots[:-1], knots[1:])[0] - pieces[0])
            rough = error > 1e-11 * beyond[0, 1:] + 1e-280
            if knots[-1] == high:  # the last piece has nothing beyond it, so it is halved to the end
                rough[-1] = True
            table = knots, beyond
            if not rough.any() or len(knots) > 20_000:
                break
            knots = np.union1d(knots, middle[rough])
        return table


def log_likelihood(distribution: Distribution, w: FloatArray, complete: Any) -> FloatArray:
    """Give the log density of each complete gap's w, and the log survival of each censored one's.

    A bounded distribution is mixed with 1% of t₃, so that one gap outside it does not make a score −∞.
    """

    def terms(source: Distribution) -> FloatArray:
        values = np.empty(len(w))
        values[complete] = source.log_density(w[complete])
        values[~complete] = source.log_survival(w[~complete])
        return values

    if not distribution.bounded:
        return terms(distribution)
    return np.logaddexp(np.log(0.99) + terms(distribution), np.log(0.01) + terms(NAMED_DISTRIBUTIONS["t3"]))
