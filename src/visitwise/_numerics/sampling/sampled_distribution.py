"""The distribution of an outcome among sampled rows: its population distribution times the chance of being sampled.

That chance is proportional to ρ(y) = 1 − λ + rλ, where r is the sampling ratio and
λ = expit(a + b·h(y)) is the population's probability that the auxiliary variable is 1.
Integrals are sums over nodes that all rows share, of which each row takes those near its mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.exponential import exp_minus
from visitwise._numerics.compiled.kernels import kernel, map_threads
from visitwise._numerics.memory import require_memory

_TOLERANCE = 1e-10
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
# h is probed at a panel's ends too, so that no jump can hide between an end and the first node.
_PROBES = -np.cos(np.linspace(0, np.pi, 12))
# The last Chebyshev coefficients of the probes measure what a polynomial misses.
_ROUGHNESS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_PROBES, 11))[-3:].T
# Eight nodes integrate a logistic curve to nine digits over this many logits.
_LOGITS_PER_PANEL = 4.0
_MAX_PANELS_PER_CELL = 4096
_BATCH = 8192


@dataclass(frozen=True)
class Selection:
    """Each row's a, b and r, and the function h. Means and nodes are measured from `origin`."""

    level: FloatArray
    slope: FloatArray
    ratio: FloatArray
    transform: Callable[[FloatArray], FloatArray]
    origin: float = 0.0

    @property
    def log_range(self) -> float:
        """The log of the most by which ρ can favour one outcome over another."""
        return float(np.abs(np.log(self.ratio)).max())

    @property
    def reach(self) -> float:
        """How many standard deviations of a normal distribution hold all that matters."""
        return float(np.sqrt(2 * (self.log_range - np.log(_TOLERANCE)) + 8))


class Moments(NamedTuple):
    """Moments among sampled rows of u = (y − μ)/σ, where μ is the population mean; σ is 1 unless Gaussian.

    Attributes
    ----------
    log_total : ndarray of shape (n_rows,)
        The log of the population mean of ρ.
    mean : ndarray of shape (2, n_rows)
        The means of u and u².
    covariance : ndarray of shape (2, 2, n_rows)
        Their covariance.
    sensitivity : ndarray of shape (2, 2, n_rows)
        The derivatives of the two means (first axis) in a and in b (second axis).
    """

    log_total: FloatArray
    mean: FloatArray
    covariance: FloatArray
    sensitivity: FloatArray


class _Rule(NamedTuple):
    """Row j gives the nodes ``first[j]:stop[j]`` the log mass base + constant[j] + tilt[j]·u + quadratic·u²."""

    nodes: FloatArray
    base: FloatArray
    first: IntArray
    stop: IntArray
    constant: FloatArray
    tilt: FloatArray
    quadratic: float


def sampled_moments(
    family: str, linear: FloatArray, mean: FloatArray, sigma: float, selection: Selection
) -> Moments:
    """Integrate at the population's linear predictor and mean, under the canonical link."""
    if family == "gaussian":
        rule = _gaussian_rule(mean, sigma, selection)
    else:
        rule = _poisson_rule(linear, mean, selection) if family == "poisson" else _binary_rule(linear, mean)
    by_node = np.array([rule.nodes, rule.base, selection.transform(rule.nodes + selection.origin)])
    by_row = np.column_stack(
        [mean, rule.constant, rule.tilt, selection.level, selection.slope, selection.ratio]
    )

    def integrate(top: int) -> FloatArray:
        rows = slice(top, top + _BATCH)
        return _integrate(by_node, by_row[rows], rule.first[rows], rule.stop[rows], 1 / sigma, rule.quadratic)

    sums = np.hstack(list(map_threads(integrate, range(0, len(mean), _BATCH))))
    powers, pulls = sums[1:5] / sums[0], sums[5:].reshape(3, 2, -1) / sums[0]
    means = powers[:2]
    covariance = np.array([powers[1:3], powers[2:4]]) - means[:, None] * means
    # ∂E(t)/∂a = Cov(t, ∂log ρ/∂a), and the same for b.
    return Moments(np.log(sums[0]), means, covariance, pulls[1:] - means[:, None] * pulls[0])


def _binary_rule(linear: FloatArray, mean: FloatArray) -> _Rule:
    first = np.zeros(len(mean), dtype=np.int64)
    constant = mean * linear - np.logaddexp(0, linear)
    return _Rule(np.arange(2.0), np.zeros(2), first, first + 2, constant, linear, 0.0)


def _poisson_rule(linear: FloatArray, mean: FloatArray, selection: Selection) -> _Rule:
    # The second term makes room for the long right tail of a small mean.
    margin = selection.reach * np.sqrt(mean)
    first = np.maximum(mean - margin, 0).astype(np.int64)
    stop = (mean + margin + selection.reach**2 / 6 + 2).astype(np.int64)
    lowest = first.min()
    require_memory(
        8.0 * (stop.max() - lowest), "Summing over these counts", "Model counts this large as Gaussian."
    )
    nodes = np.arange(lowest, stop.max(), dtype=float)
    return _Rule(
        nodes, -special.gammaln(nodes + 1), first - lowest, stop - lowest, mean * (linear - 1), linear, 0.0
    )


def _gaussian_rule(mean: FloatArray, sigma: float, selection: Selection) -> _Rule:
    # Cells of one to two σ. Their width is a power of two, so small steps in σ leave the nodes alone.
    cell, margin = 2.0 ** np.ceil(np.log2(sigma)), selection.reach * sigma
    span = np.ceil(margin / cell)
    cells = np.unique(np.unique(np.floor(mean / cell))[:, None] + np.arange(-span, span + 1))
    left, width = _refine(cells * cell, cell, selection)
    nodes = (left[:, None] + width[:, None] * (_GAUSS_NODES + 1) / 2).ravel()
    base = np.log(np.outer(width / 2, _GAUSS_WEIGHTS).ravel() / (sigma * np.sqrt(2 * np.pi)))
    first, stop = np.searchsorted(nodes, mean - margin), np.searchsorted(nodes, mean + margin)
    return _Rule(nodes, base, first, stop, np.zeros(len(mean)), np.zeros(len(mean)), -0.5)


def _refine(left: FloatArray, cell: float, selection: Selection) -> tuple[FloatArray, FloatArray]:
    """Halve the panels on which h has a kink or a jump, or on which some row's λ is steep."""
    slopes = np.array([selection.slope.min(), selection.slope.max()])
    steepest = np.abs(slopes).max()
    saturated = selection.log_range - np.log(_TOLERANCE)
    lowest, highest = selection.level.min(), selection.level.max()
    budget = _MAX_PANELS_PER_CELL * len(left)
    width = cell
    panels = []
    while len(left):
        probes = selection.origin + left[:, None] + width * (_PROBES + 1) / 2
        h = selection.transform(probes.ravel()).reshape(probes.shape)
        ends = np.array([h.min(axis=1), h.max(axis=1)])
        logits = np.multiply.outer(slopes, ends).reshape(4, -1)
        live = (lowest + logits.min(axis=0) < saturated) & (highest + logits.max(axis=0) > -saturated)
        # Far from the origin, y itself is rounded, and that is no roughness of h.
        rounding = 8 * np.spacing(np.abs(left) + abs(selection.origin) + cell) / cell
        rough = np.minimum(steepest * np.abs(h @ _ROUGHNESS).max(axis=1), 1) * width / cell
        steep = (steepest * (ends[1] - ends[0]) > _LOGITS_PER_PANEL) & (width > cell / 256)
        split = live & (steep | (rough > 10 * _TOLERANCE + (1 + steepest * cell) * rounding))
        budget -= int(split.sum())
        if budget < 0:
            raise ValueError(
                "outcome_transform is too rough to integrate. Use a function of y with few kinks or jumps."
            )
        panels.append(np.column_stack([left[~split], np.full((~split).sum(), width)]))
        width /= 2
        left = np.concatenate([left[split], left[split] + width])
    found = np.vstack(panels)
    found = found[np.argsort(found[:, 0])]
    return found[:, 0], found[:, 1]


@kernel()
def _integrate(
    by_node: FloatArray,
    by_row: FloatArray,
    first: IntArray,
    stop: IntArray,
    precision: float,
    quadratic: float,
) -> FloatArray:
    """Sum ρ·uᵏ for k = 0 to 4, then (∂ρ/∂a, ∂ρ/∂b)·uᵏ for k = 0 to 2, against each row's distribution."""
    sums = np.empty((11, len(by_row)))
    for j in range(len(by_row)):
        mean, constant, tilt, level, slope, ratio = by_row[j]
        low, high = first[j], stop[j]
        y, base, h = by_node[0, low:high], by_node[1, low:high], by_node[2, low:high]
        m0 = m1 = m2 = m3 = m4 = a0 = a1 = a2 = b0 = b1 = b2 = 0.0
        for k in range(high - low):
            u = (y[k] - mean) * precision
            mass = exp_minus(-(base[k] + constant + u * (tilt + quadratic * u)))
            logit = level + slope * h[k]
            small = exp_minus(abs(logit))
            large = 1 / (1 + small)
            sampled = mass * large * (small + ratio if logit > 0 else 1 + ratio * small)
            pull = mass * (ratio - 1) * small * large * large
            square = u * u
            m0 += sampled
            m1 += sampled * u
            m2 += sampled * square
            m3 += sampled * square * u
            m4 += sampled * square * square
            a0 += pull
            a1 += pull * u
            a2 += pull * square
            b0 += pull * h[k]
            b1 += pull * h[k] * u
            b2 += pull * h[k] * square
        for i, total in enumerate((m0, m1, m2, m3, m4, a0, b0, a1, b1, a2, b2)):
            sums[i, j] = total
    return sums
