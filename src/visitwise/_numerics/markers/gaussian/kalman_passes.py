"""Passes of the Kalman filter over a table: the likelihood, forecasts, and the forecasts' derivatives."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.compiled.vectors import add_scaled, scale, set_scaled
from visitwise._numerics.hazards.forecast_moments import Method
from visitwise._numerics.markers.gaussian.kalman import (
    ABSENT,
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


@kernel(inline=True, allocates=False)
def _new_rows(queries: Queries, q: int) -> tuple[bool, int, int]:
    """Say whether query q begins a subject, and give the rows that it has and the query before it lacked."""
    if q > 0 and queries.first[q - 1] == queries.first[q]:
        return False, queries.stop[q - 1], queries.stop[q]
    return True, queries.first[q], queries.stop[q]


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
    means_only = covariance.shape[1] == 0
    for q in range(len(queries.time)):
        begins, start, stop = _new_rows(queries, q)
        if begins:
            reset(model, w)
        for row in range(start, stop):
            advance(model, w, rows, row)
            for k in range(d):
                if not np.isnan(rows.deviation[row, k]):
                    observe(model, w, rows, row, k)
        gap = look_ahead(model, w, queries.time[q])
        for k in range(d):
            mean[q, k] += _loaded(load, m, k)
        if means_only:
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

    With L the loads of `look_ahead` and Q as in `advance`, a forecast is μ = L m and Σ = L P L' + Q. With `coef` κ:

        LANDMARK              η = κ'μ             z = μ
        EXPECTED_HAZARD       η = κ'μ + ½ κ'Σκ    z = μ
        PARTIAL_LIKELIHOOD    η = κ'μ + ½ κ'Σκ    z = μ + Σκ

    So each query needs ∂μ, and the last two methods ∂(Σκ) too.
    """
    by_query, weighted, steady = out
    variance_in_hazard = method != Method.LANDMARK.value
    variance_in_terms = method == Method.PARTIAL_LIKELIHOOD.value
    reverts = model.rate_index != ABSENT
    diffuses = model.diffusion_index[0, 0] != ABSENT
    m, P, dm, dP, load, faded = w.m, w.P, w.dm, w.dP, w.load, w.faded
    blocks, d = load.shape
    s = len(m)
    n_mean = dm.shape[1] - dP.shape[2]
    by_state = w.dM  # ∂P L'κ
    change = w.dF  # one marker's row of ∂(Σκ)
    # These states have a load of one in every forecast, so their part is summed once for each row.
    first_steady = d if reverts else 0
    last_steady = s - d if model.slope else s
    for q in range(len(queries.time)):
        begins, start, stop = _new_rows(queries, q)
        if begins:
            reset(model, w)
        for row in range(start, stop):
            advance(model, w, rows, row)
            for k in range(d):
                if not np.isnan(rows.deviation[row, k]):
                    v, F, counts = observe(model, w, rows, row, k)
                    observe_tangents(model, w, rows, row, k, v / F if counts and F > NO_VARIANCE else 0.0)
        if begins or stop > start:
            if variance_in_terms:  # ∂P = dP + dP'. Only within κ'Σκ may 2 dP stand for it unsymmetrised.
                for i in range(s):
                    for j in range(i):
                        scale(dP[i, j], 0.5)
                        add_scaled(dP[i, j], 0.5, dP[j, i])
                        set_scaled(dP[j, i], 1.0, dP[i, j])
            if variance_in_hazard:
                scale(steady, 0.0)
                for j in range(first_steady, last_steady):
                    add_scaled(steady, 2 * coef[j % d], dP[j])

        # ∂μ = L ∂m + ∂L m, where L depends on the rates alone.
        gap = look_ahead(model, w, queries.time[q])
        for k in range(d):
            for b in range(blocks):
                add_scaled(weighted[k], weights[q] * load[b, k], dm[b * d + k])
                add_scaled(by_query[q], coef[k] * load[b, k], dm[b * d + k])
            if reverts:
                by_rate = -gap * load[0, k] * m[k]
                weighted[k, n_mean + model.rate_index + k] += weights[q] * by_rate
                by_query[q, n_mean + model.rate_index + k] += coef[k] * by_rate
        if not variance_in_hazard:
            continue

        # ∂(Σκ) = L ∂P L'κ + (∂Q + ∂L P L' + L P ∂L') κ.
        set_scaled(by_state, 1.0, steady)
        for b in range(blocks):
            if not first_steady <= b * d < last_steady:
                for k in range(d):
                    add_scaled(by_state, 2 * coef[k] * load[b, k], dP[b * d + k])
        for k in range(d):
            scale(change, 0.0)
            for b in range(blocks):
                add_scaled(change, load[b, k], by_state[b * d + k])
            if diffuses:
                for j in range(d):
                    rates = model.rates[k] + model.rates[j]
                    amount, by_rate = integrated_decay(rates, faded[k], faded[j], gap)
                    change[model.diffusion_index[k, j]] += coef[j] * amount
                    if reverts:
                        via_k = via_j = model.diffusion[k, j] * by_rate
                        for b in range(blocks):
                            via_k -= gap * load[0, k] * load[b, j] * P[k, b * d + j]
                            via_j -= gap * load[0, j] * load[b, k] * P[j, b * d + k]
                        change[model.rate_index + k] += coef[j] * via_k
                        change[model.rate_index + j] += coef[j] * via_j
            add_scaled(by_query[q, n_mean:], coef[k] / 2, change)
            if variance_in_terms:
                add_scaled(weighted[k, n_mean:], weights[q], change)
