"""Each subject's influence on a Cox fit of forecasts: on the coefficients κ, and on the baseline.

The first is equation K.8 of Clement (2011). Both estimating functions have the form Σ dN · a − Σ r dΛ · b: for κ,
a = b = z − z̄; for the total of a block of the baseline's increments, a = b = 1 / Σ r at the block's times. So a point
with c = Σ r dΛ · b takes c from its subject's score, and c ∂η from the score's derivative.
"""

from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group
from visitwise._numerics.hazards.cox import PartialLikelihood, RiskSetMeans
from visitwise._numerics.hazards.forecast_exposure import Batch, ForecastExposure
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Solution

# A saved model keeps the baseline's covariance for this many runs of event times, not for each time.
N_BLOCKS = 24


def baseline_blocks(increments: FloatArray) -> IntArray:
    """Number the event times by block, with equally many of the cause's own times in each."""
    rank = np.maximum(np.cumsum(increments > 0) - 1, 0)
    return rank * min(N_BLOCKS, rank[-1] + 1) // (rank[-1] + 1)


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
        self.n_blocks = int(block[-1]) + 1
        increments = self.means.increments
        inverse_total = increments / np.where(increments > 0, likelihood.counts, 1)
        self.members = (block[:, None] == np.arange(self.n_blocks)) * inverse_total[:, None]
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


def hazard_influence(
    equations: ScoreEquations,
    subject: IntArray,
    process_influence: FloatArray,
    provider: Any,
    stretch: FloatArray,
) -> FloatArray:
    """Give influence values for κ, and then for the log of the baseline's total in each block.

    `subject` is each interval's, and `provider.sensitivity` differentiates the terms in the process's parameters.
    `stretch` is how much more than Breslow's the baseline's step at each time moves with its events.
    """
    events, coef, p = equations.likelihood, equations.coef, len(equations.coef)
    n_subjects, d = len(process_influence), provider.n_uncertain

    def sums(
        interval: IntArray, time: FloatArray, shares: Shares
    ) -> tuple[int, FloatArray, FloatArray, FloatArray]:
        weighted, by_process = provider.sensitivity(interval, time, coef, shares.values)
        by_process[:d] += weighted
        owner, c = subject[interval], shares.values[:, 1:]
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
    by_process, by_coef = (
        -np.sum([part[2] for part in parts], axis=0),
        -np.sum([part[3] for part in parts], axis=0),
    )
    scores -= scores.mean(axis=0)  # under a penalty they add up to alpha κ, not to zero

    on_coef = influence(scores[:, :p], equations.information, [(by_process[:p], process_influence)])
    earlier = [(by_process[p:], process_influence), (by_coef, on_coef)]
    block_totals = np.bincount(equations.block, weights=equations.means.increments)
    scores[:, p:] *= np.bincount(equations.block, weights=stretch * equations.means.increments) / block_totals
    return np.hstack([on_coef, influence(scores[:, p:], np.diag(block_totals), earlier)])
