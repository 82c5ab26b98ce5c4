"""Each subject's influence on a `ForecastCox` fit: (K.8) for κ, and its counterpart for the baseline."""

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.forecast_exposure import Averages, Events, ForecastCox
from visitwise._numerics.hazards.risk_sets import running_total
from visitwise._numerics.sandwich import influence
from visitwise._numerics.solver import Evaluation

# A saved model keeps the baseline's covariance for this many runs of event times, not for each time.
N_BLOCKS = 24


def baseline_blocks(increments: FloatArray) -> IntArray:
    """Number the event times by block, with equally many of the cause's own times in each."""
    rank = np.maximum(np.cumsum(increments > 0) - 1, 0)
    return rank * min(N_BLOCKS, rank[-1] + 1) // (rank[-1] + 1)


def hazard_influence(
    model: ForecastCox,
    events: Events,
    coef: FloatArray,
    at_root: Evaluation,
    subject: IntArray,
    process_influence: FloatArray,
) -> FloatArray:
    """Give influence values for κ, and then for the log of the baseline's total in each block.

    `subject` is each interval's. Both estimating functions have the form Σ dN · a − Σ exp(η) dΛ · b:
    for κ, a = b = z − z̄; for a block's total, a = b = 1 / S₀ at the block's times. So a point with
    c = Σ exp(η) dΛ · b takes c from its subject's score, and c ∂η from the derivative.
    """
    source, panels = model.source, model.panels
    means: Averages = at_root.extra
    (n_subjects, n_process), p, d = process_influence.shape, len(coef), source.n_markers
    block = baseline_blocks(means.increments)
    members = (block[:, None] == np.arange(block[-1] + 1)) / means.total[:, None]
    per_time = np.hstack([np.ones((len(block), 1)), -means.z, members])
    totals = running_total(panels.spread(per_time * means.increments[:, None]))

    def one_batch(k: int) -> tuple[int, FloatArray, FloatArray, FloatArray]:
        batch = model.batch(k)
        linear, g = batch.terms.tilt(coef)
        shares = batch.sets.growth(totals)
        shares *= np.exp(linear)[:, None]
        expected, c = shares[:, 0], shares[:, 1:]
        c[:, :p] += expected[:, None] * (g if source.power == 2 else batch.terms.mean)
        weighted, by_process = source.sensitivity(batch.interval, batch.time, coef, shares)
        by_process[:d] += weighted
        owner = subject[batch.interval]
        low, high = (int(owner[0]), int(owner[-1]) + 1) if len(owner) else (0, 0)
        return low, sum_by_group(c, owner - low, high - low), by_process, c[:, p:].T @ g

    z = events.terms.tilt(coef)[1] if source.power == 2 else events.terms.mean
    observed = per_time[events.index, 1:]
    observed[:, :p] += z
    scores = sum_by_group(observed, subject[events.interval], n_subjects)
    by_process, by_coef = np.zeros((scores.shape[1], n_process)), np.zeros((members.shape[1], p))
    by_process[:d], _ = source.sensitivity(
        events.interval, panels.times[events.index], coef, np.ones((len(z), 1))
    )
    for low, own, process_part, coef_part in map_threads(one_batch, range(len(model.parts))):
        scores[low : low + len(own)] -= own
        by_process -= process_part
        by_coef -= coef_part

    scores -= scores.mean(axis=0)  # under a penalty they add up to alpha κ, not to zero
    on_coef = influence(scores[:, :p], at_root.information, [(by_process[:p], process_influence)])
    earlier = [(by_process[p:], process_influence), (by_coef, on_coef)]
    on_blocks = influence(scores[:, p:], np.diag(np.bincount(block, weights=means.increments)), earlier)
    return np.hstack([on_coef, on_blocks])
