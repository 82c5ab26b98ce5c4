"""Integrate over the random line in each cause's log hazard, by adaptive Gauss-Hermite quadrature.

The lines c are all causes' slopes, and then their intercepts. They are normal with mean zero, and the log
likelihood of a spell's follow-up is h(c) = pull · c − Σ rate · exp(intercept + slope · time), summed over causes and
the spell's points in time. Every root here is lower triangular, so the slopes depend on the outer nodes alone, and
the sums over time are not repeated for the inner ones.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel

# A node with a smaller share of the posterior changes no risk.
_NEGLIGIBLE = 1e-12


class Rates(NamedTuple):
    """Points in time, spell by spell, and each cause's hazard there at c = 0, times the time that they stand for."""

    offsets: IntArray
    time: FloatArray
    rate: FloatArray


class Nodes(NamedTuple):
    """Nodes in one dimension for each cause, and the logs of their weights over the normal density."""

    places: FloatArray
    log_weights: FloatArray


class Posterior(NamedTuple):
    """For each spell: log E[exp h], its first and second derivatives in the mean of c, and each point's mean rate."""

    log_integral: FloatArray
    gradient: FloatArray
    hessian: FloatArray
    exposure: FloatArray


class _Work(NamedTuple):
    """One spell's nodes, by outer and inner node, and room for finding them."""

    slopes: FloatArray
    levels: FloatArray
    shares: FloatArray
    growth: FloatArray
    sums: FloatArray
    vectors: FloatArray
    matrices: FloatArray


@cache
def hermite_nodes(n_nodes: int, n_causes: int) -> Nodes:
    """Make the product rule with `n_nodes` in each dimension."""
    places, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    chosen = np.indices((n_nodes,) * n_causes).reshape(n_causes, -1).T
    log_weights = np.log(weights / weights.sum()) + places**2 / 2
    return Nodes(np.ascontiguousarray(places[chosen]), log_weights[chosen].sum(axis=1))


def posterior(past: Rates, pull: FloatArray, covariance: FloatArray, nodes: Nodes) -> Posterior:
    """Integrate each spell's follow-up over its lines."""
    out = Posterior(
        np.empty(len(pull)), np.zeros(pull.shape), np.zeros(covariance.shape), np.zeros(past.rate.shape)
    )
    _posterior(past, pull, covariance, nodes, _workspace(past, nodes), out)
    return out


def future_hazards(
    past: Rates, covariance: FloatArray, nodes: Nodes, future: Rates, cell: IntArray, n_cells: int
) -> FloatArray:
    """Give the hazards of those who survived their `past`, in the cells of the future, (n, n_cells, n_causes)."""
    n, n_causes = len(covariance), past.rate.shape[1]
    leaving, at_risk = np.zeros((n, n_cells, n_causes)), np.zeros((n, n_cells))
    _follow(past, covariance, nodes, _workspace(past, nodes), future, cell, leaving, at_risk)
    total = leaving.sum(axis=2)
    hazard = -np.log1p(-np.minimum(total / np.maximum(at_risk, 1e-300), 1 - 1e-15))
    return leaving / np.maximum(total, 1e-300)[:, :, None] * hazard[:, :, None]


def _workspace(past: Rates, nodes: Nodes) -> _Work:
    n_nodes, n_causes = nodes.places.shape
    return _Work(
        slopes=np.empty((n_nodes, n_causes)),
        levels=np.empty((n_nodes, n_nodes, n_causes)),
        shares=np.empty((n_nodes, n_nodes)),
        growth=np.empty((n_nodes, np.diff(past.offsets).max(initial=0), n_causes)),
        sums=np.empty((n_nodes, n_causes, 3)),
        vectors=np.empty((4, 2 * n_causes)),
        matrices=np.empty((3, 2 * n_causes, 2 * n_causes)),
    )


@kernel()
def _posterior(
    past: Rates, pull: FloatArray, covariance: FloatArray, nodes: Nodes, work: _Work, out: Posterior
) -> None:
    n_nodes, n_causes = nodes.places.shape
    slope = np.empty(2 * n_causes)
    for i in range(len(pull)):
        out.log_integral[i] = _weigh_nodes(past, i, pull[i], covariance[i], nodes, work)
        gradient, hessian = out.gradient[i], out.hessian[i]
        for outer in range(n_nodes):
            sums = work.sums[outer]
            for inner in range(n_nodes):
                for j in range(n_causes):
                    slope[j] = pull[i, j] - work.levels[outer, inner, j] * sums[j, 1]
                    slope[n_causes + j] = pull[i, n_causes + j] - work.levels[outer, inner, j] * sums[j, 0]
                for a in range(2 * n_causes):
                    weighted = work.shares[outer, inner] * slope[a]
                    gradient[a] += weighted
                    for b in range(a + 1):
                        hessian[a, b] += weighted * slope[b]
            for j in range(n_causes):
                level = 0.0
                for inner in range(n_nodes):
                    level += work.shares[outer, inner] * work.levels[outer, inner, j]
                hessian[j, j] -= level * sums[j, 2]
                hessian[n_causes + j, j] -= level * sums[j, 1]
                hessian[n_causes + j, n_causes + j] -= level * sums[j, 0]
                for point in range(past.offsets[i], past.offsets[i + 1]):
                    out.exposure[point, j] += level * work.growth[outer, point - past.offsets[i], j]
        for a in range(2 * n_causes):
            for b in range(a + 1):
                hessian[a, b] -= gradient[a] * gradient[b]
                hessian[b, a] = hessian[a, b]


@kernel()
def _follow(
    past: Rates,
    covariance: FloatArray,
    nodes: Nodes,
    work: _Work,
    future: Rates,
    cell: IntArray,
    leaving: FloatArray,
    at_risk: FloatArray,
) -> None:
    """Add up, over the nodes, the chance to reach each cell, and to leave in it by each cause."""
    n, n_cells, n_causes = leaving.shape
    no_event = np.zeros(2 * n_causes)
    for i in range(n):
        _weigh_nodes(past, i, no_event, covariance[i], nodes, work)
        for outer in range(len(nodes.places)):
            by_cell = np.zeros((n_cells, n_causes))
            for point in range(future.offsets[i], future.offsets[i + 1]):
                for j in range(n_causes):
                    growth = math.exp(min(work.slopes[outer, j] * future.time[point], 300.0))
                    by_cell[cell[point], j] += future.rate[point, j] * growth
            for inner in range(len(nodes.places)):
                alive = work.shares[outer, inner]
                for k in range(n_cells if alive > _NEGLIGIBLE else 0):
                    total = 1e-300
                    for j in range(n_causes):
                        total += work.levels[outer, inner, j] * by_cell[k, j]
                    lost = -alive * math.expm1(-total)
                    for j in range(n_causes):
                        leaving[i, k, j] += lost * (work.levels[outer, inner, j] * by_cell[k, j] / total)
                    at_risk[i, k] += alive
                    alive -= lost


@kernel(allocates=False)
def _weigh_nodes(
    past: Rates, i: int, pull: FloatArray, covariance: FloatArray, nodes: Nodes, work: _Work
) -> float:
    """Fill in each node's slopes, exp(intercepts) and share of spell i's posterior, and give log E[exp h].

    With c = prior u, the nodes are at u = mode + spread z.
    """
    n_nodes, n_causes = nodes.places.shape
    size = 2 * n_causes
    mode, u, c = work.vectors[0], work.vectors[1], work.vectors[2]
    prior, spread = work.matrices[0], work.matrices[1]
    _cholesky(covariance, prior)
    _find_mode(past, i, pull, work)
    highest = -np.inf
    for outer in range(n_nodes):
        for inner in range(n_nodes):
            log_share = nodes.log_weights[outer] + nodes.log_weights[inner]
            for a in range(size):
                u[a] = mode[a]
                for j in range(n_causes):
                    u[a] += spread[a, j] * nodes.places[outer, j]
                    u[a] += spread[a, n_causes + j] * nodes.places[inner, j]
                c[a] = 0.0
                for b in range(a + 1):
                    c[a] += prior[a, b] * u[b]
                log_share += pull[a] * c[a] - u[a] ** 2 / 2
            for j in range(n_causes):
                if inner == 0:
                    work.slopes[outer, j] = c[j]
                    _sum_over_time(past, i, j, c[j], work.growth[outer], work.sums[outer])
                work.levels[outer, inner, j] = math.exp(c[n_causes + j])
                log_share -= work.levels[outer, inner, j] * work.sums[outer, j, 0]
            work.shares[outer, inner] = log_share
            highest = max(highest, log_share)
    total = 0.0
    for outer in range(n_nodes):
        for inner in range(n_nodes):
            work.shares[outer, inner] = math.exp(work.shares[outer, inner] - highest)
            total += work.shares[outer, inner]
    for outer in range(n_nodes):
        for inner in range(n_nodes):
            work.shares[outer, inner] /= total
    for a in range(size):
        total *= spread[a, a]
    return highest + math.log(total)


@kernel(inline=True, allocates=False)
def _find_mode(past: Rates, i: int, pull: FloatArray, work: _Work) -> None:
    """Climb by Newton's method to the mode of u, and leave the root of its inverse curvature as the spread."""
    size, n_causes = len(pull), len(pull) // 2
    mode, slope, c, step = work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3]
    prior, curvature, sums = work.matrices[0], work.matrices[2], work.sums[0]
    for a in range(size):
        mode[a] = c[a] = 0.0
    for _ in range(100):
        for a in range(size):
            slope[a] = -mode[a]
            for b in range(size):
                curvature[a, b] = 1.0 if a == b else 0.0
        for j in range(n_causes):
            k = n_causes + j
            _sum_over_time(past, i, j, c[j], work.growth[0], sums)
            level = math.exp(c[k])
            for a in range(size):
                slope[a] += prior[j, a] * (pull[j] - level * sums[j, 1])
                slope[a] += prior[k, a] * (pull[k] - level * sums[j, 0])
                for b in range(size):
                    curvature[a, b] += (
                        level * prior[j, a] * (sums[j, 2] * prior[j, b] + sums[j, 1] * prior[k, b])
                    )
                    curvature[a, b] += (
                        level * prior[k, a] * (sums[j, 1] * prior[j, b] + sums[j, 0] * prior[k, b])
                    )
        _invert(curvature)
        longest = 0.0
        for a in range(size):
            step[a] = 0.0
            for b in range(size):
                step[a] += curvature[a, b] * slope[b]
            longest = max(longest, abs(step[a]))
        if not longest > 1e-7:
            break
        # A full step from below can overshoot an exponential by far.
        for a in range(size):
            mode[a] += step[a] / max(longest, 1.0)
            c[a] = 0.0
            for b in range(a + 1):
                c[a] += prior[a, b] * mode[b]
    _cholesky(curvature, work.matrices[1])


@kernel(inline=True, allocates=False)
def _sum_over_time(past: Rates, i: int, j: int, slope: float, growth: FloatArray, sums: FloatArray) -> None:
    """Fill in cause j's rates along a slope, and their sums times 1, the time and its square."""
    plain = by_time = by_square = 0.0
    for point in range(past.offsets[i], past.offsets[i + 1]):
        time = past.time[point]
        rate = past.rate[point, j] * math.exp(slope * time)
        growth[point - past.offsets[i], j] = rate
        plain += rate
        by_time += rate * time
        by_square += rate * time * time
    sums[j, 0], sums[j, 1], sums[j, 2] = plain, by_time, by_square


@kernel(inline=True, allocates=False)
def _cholesky(matrix: FloatArray, root: FloatArray) -> None:
    """Factor a matrix that may be singular, as with one marker and two causes."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            rest = matrix[i, j]
            for k in range(min(i, j)):
                rest -= root[i, k] * root[j, k]
            if j == i and rest > 1e-12 * matrix[i, i]:
                root[i, j] = math.sqrt(rest)
            else:
                root[i, j] = rest / root[j, j] if j < i and root[j, j] > 0 else 0.0


@kernel(inline=True, allocates=False)
def _invert(matrix: FloatArray) -> None:
    """Invert a small positive definite matrix in place, by Gauss-Jordan elimination."""
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
