"""Passes of the Kalman filter over a table: the likelihood, forecasts, and the forecasts' derivatives."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.compiled.vectors import add_scaled, scale, set_scaled
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.markers.gaussian.kalman import (
    NO_VARIANCE,
    Dynamics,
    Rows,
    Work,
    advance,
    integrated_decay,
    look_ahead,
    observe,
    observe_tangents,
    reset,
)


class Queries(NamedTuple):
    """Forecasts for `time` from the rows ``first : stop`` of one subject each, sorted by `stop`."""

    first: IntArray
    stop: IntArray
    time: FloatArray


class Sensitivities(NamedTuple):
    """The buffers of `sensitivity_pass`. Each row has a derivative for each parameter, padded."""

    of_log_hazard: FloatArray  # out, for each query: ∂η
    of_terms: FloatArray  # out, for each marker: the queries' weighted sum of ∂z
    steady: FloatArray  # scratch, shaped like `Work.dM`


@kernel(allocates=False)
def likelihood_pass(
    model: Dynamics,
    w: Work,
    rows: Rows,
    offsets: IntArray,
    weights: FloatArray,
    scores: FloatArray,
    by_mean: FloatArray,
    by_variance: FloatArray,
) -> float:
    """Return the weighted log-likelihood, and add up each subject's weighted `scores` if `w` has room for derivatives.

    Given the past, a measurement's information is dv dv' / F + dF dF' / 2F². The two factors go into
    a row each of `by_mean` and `by_variance`, for BLAS to multiply out.
    """
    dv, dF = w.dv, w.dF
    tangents, n_mean = len(dv) > 0, len(dv) - len(dF)
    total, n = 0.0, 0
    for subject in range(len(offsets) - 1):
        reset(model, w)
        weight = weights[subject]
        for row in range(offsets[subject], offsets[subject + 1]):
            advance(model, w, rows, row)
            for k in range(len(w.seen)):
                if np.isnan(rows.deviation[row, k]):
                    continue
                v, F, counts = observe(model, w, rows, row, k)
                if counts and not F > NO_VARIANCE:
                    return -np.inf
                if counts:
                    total -= weight * (np.log(2 * np.pi * F) + v * v / F) / 2
                if not tangents:
                    continue
                precision = 1 / F if counts else 0.0
                pull, root = v * precision, np.sqrt(weight * precision)
                observe_tangents(model, w, rows, row, k, pull)
                own, of_covariance = scores[subject], scores[subject, n_mean:]
                add_scaled(own, -weight * pull, dv)
                add_scaled(of_covariance, weight * (pull * pull - precision) / 2, dF)
                set_scaled(by_mean[n], root, dv)
                set_scaled(by_variance[n], precision * np.sqrt(weight / 2), dF)
                n += 1
    return total


@kernel(allocates=False)
def _catch_up(model: Dynamics, w: Work, rows: Rows, queries: Queries, q: int) -> None:
    """Filter the rows that query q has and the query before it lacked."""
    start = queries.first[q]
    if q > 0 and queries.first[q - 1] == start:
        start = queries.stop[q - 1]
    else:
        reset(model, w)
    for row in range(start, queries.stop[q]):
        advance(model, w, rows, row)
        for k in range(len(w.seen)):
            if not np.isnan(rows.deviation[row, k]):
                v, F, counts = observe(model, w, rows, row, k)
                if len(w.dv):
                    observe_tangents(model, w, rows, row, k, v / F if counts and F > NO_VARIANCE else 0.0)


@kernel(inline=True, allocates=False)
def _loaded(load: FloatArray, state: FloatArray, k: int) -> float:
    """Give marker k's value of a state. A loop over so few blocks would cost more than the sum."""
    blocks, d = load.shape
    value = load[0, k] * state[k]
    if blocks > 1:
        value += load[1, k] * state[d + k]
    if blocks > 2:
        value += load[2, k] * state[2 * d + k]
    return value


@kernel(allocates=False)
def forecast_pass(
    model: Dynamics, w: Work, rows: Rows, queries: Queries, mean: FloatArray, covariance: FloatArray
) -> None:
    """Add the forecast deviations to `mean`, and fill `covariance`, a lower triangle by rows, if it has room."""
    m, P, load, faded = w.m, w.P, w.load, w.faded
    blocks, d = load.shape
    for q in range(len(queries.time)):
        if q == 0 or queries.stop[q] != queries.stop[q - 1] or queries.first[q] != queries.first[q - 1]:
            _catch_up(model, w, rows, queries, q)
        gap = look_ahead(model, w, queries.time[q])
        for k in range(d):
            mean[q, k] += _loaded(load, m, k)
        if covariance.shape[1] == 0:
            continue
        n = 0
        for k in range(d):
            for j in range(k + 1):
                value = integrated_decay(model.rates[k] + model.rates[j], faded[k], faded[j], gap)[0]
                value *= model.diffusion[k, j]
                value += load[0, k] * _loaded(load, P[k], j)
                if blocks > 1:
                    value += load[1, k] * _loaded(load, P[d + k], j)
                if blocks > 2:
                    value += load[2, k] * _loaded(load, P[2 * d + k], j)
                covariance[q, n] = value
                n += 1


@kernel(allocates=False)
def sensitivity_pass(
    model: Dynamics,
    w: Work,
    rows: Rows,
    queries: Queries,
    coef: FloatArray,
    method: int,
    weights: FloatArray,
    out: Sensitivities,
) -> None:
    """Add to `out` the derivatives of a hazard's η and z in the parameters, as far as they pass through the state.

    With forecasts (μ, Σ) and `coef` κ, η and z are those of `forecast_moments` for the `Method`.
    """
    by_query, weighted, steady = out
    in_hazard, in_terms = method != Method.LANDMARK.value, method == Method.PARTIAL_LIKELIHOOD.value
    m, P, dm, dP, load, faded = w.m, w.P, w.dm, w.dP, w.load, w.faded
    (blocks, d), (s, n_all), n_cov = load.shape, dm.shape, dP.shape[2]
    n_mean, change, spread = n_all - n_cov, w.dF, w.dM
    # These states weigh the same in every forecast, so their part is summed once for each row.
    first_steady, last_steady = d if model.rate_index >= 0 else 0, s - d if model.slope else s
    for q in range(len(queries.time)):
        if q == 0 or queries.stop[q] != queries.stop[q - 1] or queries.first[q] != queries.first[q - 1]:
            _catch_up(model, w, rows, queries, q)
            for i in range(s if in_terms else 0):
                for j in range(i):
                    scale(dP[i, j], 0.5)
                    add_scaled(dP[i, j], 0.5, dP[j, i])
                    set_scaled(dP[j, i], 1.0, dP[i, j])
            scale(steady, 0.0)
            for j in range(first_steady, last_steady if in_hazard else 0):
                add_scaled(steady, 2 * coef[j % d], dP[j])
        gap = look_ahead(model, w, queries.time[q])
        for k in range(d):
            for b in range(blocks):
                add_scaled(weighted[k], weights[q] * load[b, k], dm[b * d + k])
                add_scaled(by_query[q], coef[k] * load[b, k], dm[b * d + k])
            if model.rate_index >= 0:
                by_rate = -gap * load[0, k] * m[k]
                weighted[k, n_mean + model.rate_index + k] += weights[q] * by_rate
                by_query[q, n_mean + model.rate_index + k] += coef[k] * by_rate
        if not in_hazard:
            continue

        # spread = (dP + dP') z, where κ'μ = z'state. It is 2 dP' z once dP is symmetric, which z' spread
        # alone does not need.
        set_scaled(spread, 1.0, steady)
        for b in range(blocks):
            for k in range(0 if first_steady <= b * d < last_steady else d):
                add_scaled(spread, 2 * coef[k] * load[b, k], dP[b * d + k])
        for k in range(d):
            scale(change, 0.0)
            for b in range(blocks):
                add_scaled(change, load[b, k], spread[b * d + k])
            for j in range(d if model.diffusion_index[0, 0] >= 0 else 0):
                amount, by_rate = integrated_decay(model.rates[k] + model.rates[j], faded[k], faded[j], gap)
                change[model.diffusion_index[k, j]] += coef[j] * amount
                if model.rate_index >= 0:
                    via_k = via_j = model.diffusion[k, j] * by_rate
                    for b in range(blocks):
                        via_k -= gap * load[0, k] * load[b, j] * P[k, b * d + j]
                        via_j -= gap * load[0, j] * load[b, k] * P[j, b * d + k]
                    change[model.rate_index + k] += coef[j] * via_k
                    change[model.rate_index + j] += coef[j] * via_j
            add_scaled(by_query[q, n_mean:], coef[k] / 2, change)
            add_scaled(weighted[k, n_mean:], weights[q] * in_terms, change)
