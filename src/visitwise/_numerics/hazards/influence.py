"""Each subject's influence on a Cox fit of forecasts: on the coefficients κ, and on the baseline.

The first is equation K.8 of Clement (2011). Both estimating functions have the form Σ dN · a − Σ r dΛ · b: for κ,
a = b = z − z̄; for the total of a block of the baseline's increments, a = b = 1 / Σ r at the block's times. So a point
with c = Σ r dΛ · b takes c from its subject's score, and c ∂η from the score's derivative.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, batches, sum_by_group
from visitwise._numerics.hazards.cox import PartialLikelihood, RiskSetMeans
from visitwise._numerics.hazards.forecast_exposure import (
    BATCH_POINTS,
    Batch,
    ForecastExposure,
    HazardTermProvider,
    batch_points,
    make_batch,
)
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Solution

# A saved model keeps the baseline's covariance for runs of event times, not for each time. The strata share this many,
# but each gets a few while that makes no more than the most.
N_BLOCKS, _FEW_BLOCKS, _MOST_BLOCKS = 24, 3, 150


def baseline_blocks(increments: FloatArray, bounds: IntArray | None = None) -> IntArray:
    """Number the event times by block, with equally many of the cause's own times in each block of a stratum."""
    parts = [increments] if bounds is None else np.split(increments, bounds[1:-1])
    each = max(N_BLOCKS // len(parts), min(_FEW_BLOCKS, _MOST_BLOCKS // len(parts)), 1)
    blocks, n_blocks = [], 0
    for own in parts:
        rank = np.maximum(np.cumsum(own > 0) - 1, 0)
        blocks.append(n_blocks + rank * min(each, rank[-1] + 1) // (rank[-1] + 1))
        n_blocks = blocks[-1][-1] + 1
    return np.concatenate(blocks)


class Shares(NamedTuple):
    """What some points take from the scores: their expected events Σ r dΛ and their c, side by side; and their g."""

    values: FloatArray
    gradient: FloatArray


class ScoreEquations:
    """The estimating functions of κ and of the baseline's blocks at a solution, point by point."""

    def __init__(self, likelihood: PartialLikelihood, solution: Solution, block: IntArray) -> None:
        self.likelihood, self.coef, self.block = likelihood, solution.params, block
        self.exposure: ForecastExposure = likelihood.exposure
        self.information = solution.evaluation.information
        self.means: RiskSetMeans = solution.evaluation.extra
        increments = self.means.increments
        inverse_total = increments / np.where(increments > 0, likelihood.counts, 1)
        self.members = (block[:, None] == np.arange(block[-1] + 1)) * inverse_total[:, None]
        per_time = np.hstack([np.ones((len(block), 1)), -self.means.center, self.members])
        self.totals = self.exposure.running_total(per_time * increments[:, None])

    def at_risk(self, batch: Batch) -> Shares:
        """Give the shares of some points of the time at risk."""
        linear, z, g = batch.terms.at(self.coef, self.likelihood.method)
        values = self.exposure.expected(batch, linear, self.totals)
        values[:, 1 : 1 + len(self.coef)] += values[:, :1] * z
        return Shares(values, g)

    def forgone(self, events: PartialLikelihood) -> Shares:
        """Give what Efron's rule spares tied events of their shares, as negative ones; zeros under Breslow's."""
        linear, z, g = events.events.at(self.coef, events.method)
        values = np.zeros((len(z), self.totals.shape[1]))
        if self.means.forgone is not None and self.means.forgone_moment is not None:
            forgone, moment = self.means.forgone[events.time, None], self.means.forgone_moment[events.time]
            values -= np.hstack([forgone, forgone * z - moment, forgone * self.members[events.time]])
            values *= (events.event_weights * np.exp(linear))[:, None]
        return Shares(values, g)

    def observed(self, events: PartialLikelihood) -> FloatArray:
        """Give each event's weighted a."""
        z = events.events.at(self.coef, events.method)[1]
        values = np.hstack([z - self.means.event_center[events.time], self.members[events.time]])
        return values * events.event_weights[:, None]


class HazardScores(NamedTuple):
    """Each subject's scores, and the derivatives of their sums in the process's parameters and of the blocks' in κ."""

    scores: FloatArray
    by_process: FloatArray
    by_coef: FloatArray


def hazard_scores(
    equations: ScoreEquations,
    subject: IntArray,
    n_subjects: int,
    sensitivity: Callable[..., Any] | None = None,
) -> HazardScores:
    """Add up the shares. `subject` is each interval's.

    ``sensitivity(intervals, times, coef, weights)`` differentiates in the process's parameters: the first terms' z,
    summed with the first column of `weights`, and η, summed with each of the others. Without it there are none.
    """
    events, coef, p = equations.likelihood, equations.coef, len(equations.coef)

    def sums(
        interval: IntArray, time: FloatArray, shares: Shares
    ) -> tuple[int, FloatArray, FloatArray, FloatArray]:
        owner, c = subject[interval], shares.values[:, 1:]
        by_process = np.zeros((c.shape[1], 0))
        if sensitivity is not None:
            of_terms, by_process = sensitivity(interval, time, coef, shares.values)
            by_process[: len(of_terms)] += of_terms
        low, high = (int(owner[0]), int(owner[-1]) + 1) if len(owner) else (0, 0)
        return low, sum_by_group(c, owner - low, high - low), by_process, c[:, p:].T @ shares.gradient

    # An event adds its z, which is as if it had been at risk with minus its weight and no c.
    at_events = equations.forgone(events)
    at_events.values[:, 0] -= events.event_weights
    parts = [sums(events.interval, equations.exposure.panels.times[events.time], at_events)]
    parts += equations.exposure.map(lambda batch: sums(batch.interval, batch.time, equations.at_risk(batch)))

    scores = sum_by_group(equations.observed(events), subject[events.interval], n_subjects)
    for low, own, _, _ in parts:
        scores[low : low + len(own)] -= own
    return HazardScores(
        scores, -np.sum([part[2] for part in parts], axis=0), -np.sum([part[3] for part in parts], axis=0)
    )


def total_score(equations: ScoreEquations, provider: HazardTermProvider, counts: FloatArray) -> FloatArray:
    """Add up the scores of the intervals, each counted so many times, with another provider's terms.

    The risk sets' means and the baseline stay as they are. To first order, their changes cancel from the sums.
    """
    exposure, events = equations.exposure, equations.likelihood
    ended = np.flatnonzero(counts[events.interval])
    interval, time = events.interval[ended], events.time[ended]
    mean, covariance = provider.terms(interval, exposure.panels.times[time])
    weights = events.event_weights[ended] * counts[interval]
    moved = replace(
        events, interval=interval, time=time, covariates=mean, variance=covariance, weights=weights
    )
    total = (equations.observed(moved) - equations.forgone(moved).values[:, 1:]).sum(axis=0)
    sets, intervals = exposure.sets, np.flatnonzero(counts)
    costs = exposure.panels.cost(RiskSets(sets.first[intervals], sets.last[intervals], sets.n_times))
    for part in batches(costs, batch_points(provider, 2 * BATCH_POINTS)):
        batch = make_batch(provider, exposure.panels, sets, intervals[part])
        total -= counts[batch.interval] @ equations.at_risk(batch).values[:, 1:]
    return total


def hazard_influence(
    equations: ScoreEquations, sums: HazardScores, process_influence: FloatArray, increment_factor: FloatArray
) -> FloatArray:
    """Give influence values for κ, and then for the log of the baseline's total in each block.

    `increment_factor` is how much more than Breslow's the baseline's step at each time moves with its events.
    """
    (scores, by_process, by_coef), p, increments = sums, len(equations.coef), equations.means.increments
    on_coef = influence(scores[:, :p], equations.information, [(by_process[:p], process_influence)])
    totals = np.bincount(equations.block, weights=increments)
    rescaled = np.bincount(equations.block, weights=increment_factor * increments) / np.where(
        totals > 0, totals, 1
    )
    earlier = [(by_process[p:], process_influence), (by_coef, on_coef)]
    return np.hstack([on_coef, influence(scores[:, p:] * rescaled, np.diag(totals), earlier)])
