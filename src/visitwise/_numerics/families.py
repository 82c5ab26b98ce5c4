"""Exponential families and link functions."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from visitwise._numerics.arrays import BoolArray, FloatArray

# Keeps 0/0 out of rows whose mean has underflowed; they carry no information.
_TINY = 1e-150


class Link:
    """The map between a mean μ and a linear predictor η."""

    name: ClassVar[str]

    def linear(self, mean: FloatArray) -> FloatArray:
        """Give η from μ."""
        raise NotImplementedError

    def mean(self, linear: FloatArray) -> FloatArray:
        """Give μ from η."""
        raise NotImplementedError

    def complement(self, linear: FloatArray) -> FloatArray:
        """Give 1 − μ, which a link for probabilities does without cancellation."""
        return 1 - self.mean(linear)

    def derivatives(self, linear: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the first and second derivatives of μ in η."""
        raise NotImplementedError


class _Identity(Link):
    name = "identity"

    def linear(self, mean: FloatArray) -> FloatArray:
        return mean

    def mean(self, linear: FloatArray) -> FloatArray:
        return linear

    def derivatives(self, linear: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.ones_like(linear), np.zeros_like(linear)


class _Log(Link):
    name = "log"

    def linear(self, mean: FloatArray) -> FloatArray:
        return np.log(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return np.exp(linear)

    def derivatives(self, linear: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        return mean, mean


class _Logit(Link):
    name = "logit"

    def linear(self, mean: FloatArray) -> FloatArray:
        return special.logit(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return special.expit(linear)

    def complement(self, linear: FloatArray) -> FloatArray:
        return special.expit(-linear)

    def derivatives(self, linear: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope = mean * self.complement(linear)
        return slope, slope * (1 - 2 * mean)


class _Probit(Link):
    name = "probit"

    def linear(self, mean: FloatArray) -> FloatArray:
        return special.ndtri(mean)

    def mean(self, linear: FloatArray) -> FloatArray:
        return special.ndtr(linear)

    def complement(self, linear: FloatArray) -> FloatArray:
        return special.ndtr(-linear)

    def derivatives(self, linear: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope = np.exp(-(linear**2) / 2) / np.sqrt(2 * np.pi)
        return slope, -linear * slope


@dataclass(frozen=True)
class RowTerms:
    """Each row's part in the quasi-likelihood, at dispersion 1 and weight 1.

    `score` is (y − μ) μ′/V(μ), its derivative in η. `expected` is μ′²/V(μ), and `observed` is minus the
    derivative of `score`; the two agree under the canonical link.
    """

    mean: FloatArray
    score: FloatArray
    expected: FloatArray
    observed: FloatArray
    deviance: FloatArray


@dataclass(frozen=True)
class Family:
    """A variance function and its deviance, with a link. `links` are those allowed, the default first."""

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    support: ClassVar[str]

    def allows(self, y: FloatArray) -> BoolArray:
        """Mark the outcomes that lie in the `support`."""
        raise NotImplementedError

    def variance(self, mean: FloatArray) -> FloatArray:
        """Give V(μ)."""
        raise NotImplementedError

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        """Give V′(μ)."""
        raise NotImplementedError

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        """Give each row's deviance; it is not finite where the mean is out of range."""
        raise NotImplementedError

    def start(self, y: FloatArray, average: float) -> FloatArray:
        """Give means near y that the link accepts."""
        return (y + average) / 2 if average > 0 else np.full(len(y), 0.1)

    def terms(self, y: FloatArray, linear: FloatArray) -> RowTerms:
        """Evaluate the rows at a linear predictor."""
        mean = self.link.mean(linear)
        residual, variance, deviance = self._compare(y, linear, mean)
        slope, bend = self.link.derivatives(linear, mean)
        ratio = slope / variance
        expected = slope * ratio
        observed = expected - residual * (bend / variance - ratio**2 * self.variance_slope(mean))
        return RowTerms(mean, residual * ratio, expected, observed, deviance)

    def _compare(
        self, y: FloatArray, linear: FloatArray, mean: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        return y - mean, np.maximum(self.variance(mean), _TINY), self.deviance(y, mean)


class _Gaussian(Family):
    name, links, support = "gaussian", ("identity", "log", "logit", "probit"), "finite numbers"

    def allows(self, y: FloatArray) -> BoolArray:
        return np.isfinite(y)

    def variance(self, mean: FloatArray) -> FloatArray:
        return np.ones_like(mean)

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return np.zeros_like(mean)

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return (y - mean) ** 2

    def start(self, y: FloatArray, average: float) -> FloatArray:
        if self.link.name == "identity":
            return y
        if self.link.name == "log":
            return super().start(np.maximum(y, 0), average)
        return (np.clip(y, 0, 1) + 0.5) / 2


class _Binomial(Family):
    name, links = "binomial", ("logit", "probit", "log", "identity")
    support = "0, 1 or proportions between them"

    def allows(self, y: FloatArray) -> BoolArray:
        return (y >= 0) & (y <= 1)

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 1 - 2 * mean

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def start(self, y: FloatArray, average: float) -> FloatArray:
        return (y + np.clip(average, 1e-6, 1 - 1e-6)) / 2

    def _compare(
        self, y: FloatArray, linear: FloatArray, mean: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        # A mean that has rounded to 1 would hide separation, so 1 − μ comes from the link.
        rest = self.link.complement(linear)
        deviance = 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, rest))
        return y * rest - (1 - y) * mean, np.maximum(mean * rest, _TINY), deviance


class _Poisson(Family):
    name, links, support = "poisson", ("log", "identity"), "counts or other numbers that are not negative"

    def allows(self, y: FloatArray) -> BoolArray:
        return y >= 0

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return np.ones_like(mean)

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        return 2 * special.kl_div(y, mean)


class _Gamma(Family):
    name, links, support = "gamma", ("log", "identity"), "positive numbers"

    def allows(self, y: FloatArray) -> BoolArray:
        return y > 0

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean**2

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 2 * mean

    def deviance(self, y: FloatArray, mean: FloatArray) -> FloatArray:
        ratio = y / mean
        return 2 * special.kl_div(1.0, ratio)


LINKS: dict[str, Link] = {link.name: link for link in (_Identity(), _Log(), _Logit(), _Probit())}
FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in (_Gaussian, _Binomial, _Poisson, _Gamma)}


def get_family(name: str, link: str | None = None) -> Family:
    """Look up a family, with its default link unless another is named."""
    return FAMILIES[name](LINKS[link or FAMILIES[name].links[0]])
