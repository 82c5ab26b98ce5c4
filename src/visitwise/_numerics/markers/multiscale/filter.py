"""The filter of `MultiScale` for one block of correlated markers, and its gradient by a backward sweep.

With b markers, state ``c * b + k`` is component c of marker k: first the subject's level, then the mean-reverting
components, and last the noise, which is new at each visit. A normal score is its mean plus the sum of its components.
The filter keeps the state's mean m, and G, its covariance less the stationary one. Over a gap, with D the decays,
m becomes D m and G becomes D G D.

Any measurement is taken in by matching moments. With μ and F its forecast's mean and variance, M its covariance with
the state and L(μ, F) its log-likelihood, m gains a M and G loses b M M', where a = ∂L/∂μ and b = −∂a/∂μ. For an exact
value that is Kalman's update. A measurement may also be an outlier, drawn from a wide distribution of its own. If w
is the probability that it is not, and an outlier is a true jump with probability π, the update is made with probability
T = w + (1 − w) π, which gives a = T a₀ and b = T b₀ − T (1 − T) a₀².
"""

import math
from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.compiled.exponential import exp_minus
from visitwise._numerics.compiled.kernels import kernel

_ROOT_2, _ROOT_2_PI = math.sqrt(2), math.sqrt(2 * math.pi)


class BlockModel(NamedTuple):
    """A block's parameters as the filter takes them. Its gradient has the same fields, in this order."""

    coef: FloatArray  # (markers, terms)
    stationary: FloatArray  # (components, markers, markers)
    initial: FloatArray  # G at a subject's first measurement, likewise
    rates: FloatArray  # of the mean-reverting states
    outliers: FloatArray  # (markers, 3): an outlier's odds; π; and π beyond the marker's range


class Measurements(NamedTuple):
    """A block's measurements, sorted by subject and visit."""

    offsets: IntArray  # subject i has the measurements offsets[i] : offsets[i + 1]
    start: FloatArray  # each subject's first time with any marker
    row: IntArray  # of each measurement, in `time` and `design`
    marker: IntArray
    low: FloatArray
    high: FloatArray
    far: BoolArray
    as_outlier: FloatArray  # its likelihood if it is one
    emphasis: FloatArray  # if above 0, the measurement is only forecast, with this weight, and not taken in
    time: FloatArray
    design: FloatArray


class State(NamedTuple):
    """The filter's state and scratch space.

    `unrolled` is empty, or for a marker alone may have an entry for each component. A tuple's length is part of its
    type, so the compiler then knows how short the loops are, and they take about half the time.
    """

    m: FloatArray
    G: FloatArray
    M: FloatArray
    decay: FloatArray
    unrolled: tuple[int, ...]


class Tape(NamedTuple):
    """What the forward sweep over one subject leaves for the backward one, by measurement."""

    gap: FloatArray
    decay: FloatArray
    m: FloatArray  # the marker's own components before the update, and their rows of G
    G: FloatArray
    M: FloatArray
    local: FloatArray  # a₀, b₀, the next two derivatives of L in μ, w and T


class Forecasts(NamedTuple):
    """Forecasts for `time` from a subject's rows before `stop`, sorted by that, and the buffers that they go to.

    The block's markers are the buffers' `columns`. A buffer without columns is not filled.
    """

    subject: IntArray
    stop: IntArray
    time: FloatArray
    started: BoolArray  # whether any marker was measured in those rows
    columns: IntArray
    mean: FloatArray  # the deviations from the mean are added to it
    components: FloatArray  # (queries, components but the noise, markers)
    variance: FloatArray
    covariance: FloatArray  # lower triangles, by rows


def blank_state(model: BlockModel, *, unrolled: bool = False) -> State:
    """Allocate a state."""
    n_components, b = model.stationary.shape[:2]
    s = n_components * b
    return State(np.zeros(s), np.zeros((s, s)), np.zeros(s), np.zeros(s), (0,) * n_components * unrolled)


def blank_tape(model: BlockModel, n_measurements: int) -> Tape:
    """Allocate a tape for subjects with up to so many measurements; with none, nothing is recorded."""
    c, b = model.stationary.shape[:2]
    shapes = [(), (c * b,), (c,), (c, c * b), (c * b,), (6,)]
    return Tape(*(np.empty((n_measurements, *shape)) for shape in shapes))


@kernel(inline=True, allocates=False)
def _sizes(stationary: FloatArray, unrolled: tuple[int, ...]) -> tuple[int, int]:
    """Count the components and the markers."""
    return (len(unrolled), 1) if len(unrolled) else (stationary.shape[0], stationary.shape[1])


@kernel(inline=True, allocates=False)
def _reset(initial: FloatArray, m: FloatArray, G: FloatArray) -> None:
    n_components, b = initial.shape[:2]
    for i in range(len(m)):
        m[i] = 0.0
        for j in range(len(m)):
            G[i, j] = 0.0
    for c in range(n_components):
        for k in range(b):
            for j in range(b):
                G[c * b + k, c * b + j] = initial[c, k, j]


@kernel(inline=True, allocates=False)
def _set_decay(rates: FloatArray, decay: FloatArray, gap: float, s: int, b: int) -> None:
    for k in range(b):
        decay[k], decay[s - b + k] = 1.0, 0.0
    for i in range(s - 2 * b):
        # A forecast's formula is also continued a little way back in time, for interpolation.
        decay[b + i] = exp_minus(max(rates[i] * gap, -50.0))


@kernel(inline=True, allocates=False)
def _decay(m: FloatArray, G: FloatArray, decay: FloatArray, s: int) -> None:
    for i in range(s):
        own = decay[i]
        m[i] *= own
        for j in range(s):
            G[i, j] *= own * decay[j]


@kernel(inline=True, allocates=False)
def _ordinary(low: float, high: float, F: float) -> tuple[float, float, float, float, float]:
    """Give L, a₀, b₀ and L's next two derivatives in μ, for bounds from which μ has been subtracted."""
    if low < high:
        deviation = math.sqrt(F)
        u, v = min(max(low / deviation, -40.0), 40.0), min(max(high / deviation, -40.0), 40.0)
        side = 1.0 if u + v > 0 else -1.0  # the smaller tail keeps its digits
        mass = side * (math.erfc(side * u / _ROOT_2) - math.erfc(side * v / _ROOT_2)) / 2
        if mass > 1e-200:
            # The derivatives of the mass are Hermite polynomials at the bounds, and L's are their cumulants.
            at_u = math.exp(-u * u / 2) / (_ROOT_2_PI * mass)
            at_v = math.exp(-v * v / 2) / (_ROOT_2_PI * mass)
            h1, h2 = at_u - at_v, u * at_u - v * at_v
            h3 = (u * u - 1) * at_u - (v * v - 1) * at_v
            h4 = u * (u * u - 3) * at_u - v * (v * v - 3) * at_v
            third = h3 - 3 * h1 * h2 + 2 * h1**3
            fourth = h4 - 4 * h1 * h3 - 3 * h2 * h2 + 12 * h1 * h1 * h2 - 6 * h1**4
            return (
                math.log(mass),
                h1 / deviation,
                (h1 * h1 - h2) / F,
                third / (F * deviation),
                fourth / (F * F),
            )
    # So far out, all of an interval's mass is at its nearer end.
    miss = low if low > 0 or low == high else high
    return -(math.log(2 * math.pi * F) + miss * miss / F) / 2, miss / F, 1 / F, 0.0, 0.0


@kernel(inline=True, allocates=False)
def _take_in(
    model: BlockModel, data: Measurements, first: int, stop: int, now: float, state: State, tape: Tape
) -> tuple[float, float]:
    """Filter some measurements of one subject from the time `now`. Give their log-likelihood and the last time."""
    m, G, M = state.m, state.G, state.M
    n_components, b = _sizes(model.stationary, state.unrolled)
    s = n_components * b
    taped = len(tape.gap) > 0
    total = 0.0
    for n in range(first, stop):
        row, k = data.row[n], data.marker[n]
        gap, now = data.time[row] - now, data.time[row]
        if gap > 0:
            _set_decay(model.rates, state.decay, gap, s, b)
            _decay(m, G, state.decay, s)

        mean = 0.0
        for p in range(data.design.shape[1]):
            mean += data.design[row, p] * model.coef[k, p]
        for c in range(n_components):
            mean += m[c * b + k]
            for j in range(b):
                M[c * b + j] = model.stationary[c, k, j]
        for c in range(n_components):
            for i in range(s):
                M[i] += G[c * b + k, i]
        F = 0.0
        for c in range(n_components):
            F += M[c * b + k]
        if not F > 0:
            return -np.inf, now

        value, a0, b0, third, fourth = _ordinary(data.low[n] - mean, data.high[n] - mean, F)
        w, odds = 1.0, model.outliers[k, 0]
        if odds > 0:
            ordinary = math.exp(value)
            either = ordinary + odds * data.as_outlier[n]
            value, w = math.log(either / (1 + odds)), ordinary / either
        trust = w + (1 - w) * model.outliers[k, 1 + data.far[n]]
        is_taken_in = data.emphasis[n] == 0
        total += value if is_taken_in else data.emphasis[n] * value

        if taped:
            t = n - first
            tape.gap[t] = gap
            local = tape.local[t]
            local[0], local[1], local[2], local[3], local[4], local[5] = a0, b0, third, fourth, w, trust
            for i in range(s):
                tape.decay[t, i], tape.M[t, i] = state.decay[i], M[i]
            for c in range(n_components):
                tape.m[t, c] = m[c * b + k]
                for i in range(s):
                    tape.G[t, c, i] = G[c * b + k, i]
        pull, loss = trust * a0, trust * (b0 - (1 - trust) * a0 * a0)
        n_changed = s if is_taken_in else 0  # a measurement that is only forecast changes no state
        for i in range(n_changed):
            m[i] += pull * M[i]
            own = loss * M[i]
            for j in range(s):
                G[i, j] -= own * M[j]
    return total, now


@kernel(allocates=False)
def likelihood_pass(
    model: BlockModel,
    data: Measurements,
    state: State,
    tape: Tape,
    values: FloatArray,
    slopes: FloatArray,
    scratch: FloatArray,
) -> None:
    """Fill in each subject's log-likelihood, and if the tape has room, add its gradient to their row of `slopes`."""
    taped = len(tape.gap) > 0
    for subject in range(len(values)):
        first, stop = data.offsets[subject], data.offsets[subject + 1]
        if stop > first:
            _reset(model.initial, state.m, state.G)
            values[subject] = _take_in(model, data, first, stop, data.start[subject], state, tape)[0]
            if taped and np.isfinite(values[subject]):
                _sweep_back(model, data, first, stop, state, tape, slopes[subject], scratch)


@kernel(inline=True, allocates=False)
def _sweep_back(
    model: BlockModel,
    data: Measurements,
    first: int,
    stop: int,
    state: State,
    tape: Tape,
    slope: FloatArray,
    scaled: FloatArray,
) -> None:
    """Carry derivatives back through a subject's measurements: `state` now holds those in m, G and M.

    ``scaled[i]`` is the derivative in a factor on state i, which a decay is. It is the same before and after a gap,
    and a measurement changes it through the marker's own rows of G alone, so G itself need not be on the tape.
    """
    by_m, by_G, by_M = state.m, state.G, state.M
    n_components, b = _sizes(model.stationary, state.unrolled)
    s = n_components * b
    n_terms = model.coef.shape[1]
    at_stationary = model.coef.size
    at_initial = at_stationary + model.stationary.size
    at_rates = at_initial + model.initial.size
    at_outliers = at_rates + len(model.rates)
    for i in range(s):
        by_m[i], scaled[i] = 0.0, 0.0
        for j in range(s):
            by_G[i, j] = 0.0

    for n in range(stop - 1, first - 1, -1):
        t, k = n - first, data.marker[n]
        M, local = tape.M[t], tape.local[t]
        a0, b0, third, fourth, w, trust = local[0], local[1], local[2], local[3], local[4], local[5]
        pull, loss = trust * a0, trust * (b0 - (1 - trust) * a0 * a0)
        by_pull, by_loss, weight = 0.0, 0.0, data.emphasis[n] or 1.0
        for i in range(s):
            by_M[i] = 0.0
        n_changed = s if data.emphasis[n] == 0 else 0  # as in `_take_in`
        for i in range(n_changed):
            along = 0.0
            for j in range(s):
                along += by_G[i, j] * M[j]
            by_pull += by_m[i] * M[i]
            by_loss -= along * M[i]
            by_M[i] = pull * by_m[i] - 2 * loss * along
            scaled[i] -= by_M[i] * M[i]

        by_a0, by_b0 = trust * (by_pull - 2 * by_loss * (1 - trust) * a0), trust * by_loss
        by_value, odds = weight, model.outliers[k, 0]
        if odds > 0:
            by_trust, which = by_pull * a0 + by_loss * (b0 - (1 - 2 * trust) * a0 * a0), 1 + data.far[n]
            by_value = weight * w + by_trust * (1 - model.outliers[k, which]) * w * (1 - w)
            slope[at_outliers + 3 * k] += (weight - by_value) / odds - weight / (1 + odds)
            slope[at_outliers + 3 * k + which] += by_trust * (1 - w)
        # A normal likelihood obeys the heat equation, ∂/∂F = ½ ∂²/∂μ², which gives the derivatives in F.
        by_mean = by_value * a0 - by_a0 * b0 - by_b0 * third
        by_F = (
            by_value * (a0 * a0 - b0) / 2
            + by_a0 * (third / 2 - a0 * b0)
            - by_b0 * (b0 * b0 + a0 * third + fourth / 2)
        )

        for p in range(n_terms):
            slope[k * n_terms + p] += by_mean * data.design[data.row[n], p]
        for c in range(n_components):
            by_M[c * b + k] += by_F
        for c in range(n_components):
            own, along = c * b + k, 0.0
            for j in range(b):
                slope[at_stationary + (c * b + k) * b + j] += by_M[c * b + j]
            for i in range(s):
                along += tape.G[t, c, i] * by_M[i]
                scaled[i] += tape.G[t, c, i] * by_M[i]
                by_G[own, i] += by_M[i] / 2
            for i in range(s):
                by_G[i, own] += by_M[i] / 2
            scaled[own] += along + by_mean * tape.m[t, c]
            by_m[own] += by_mean

        if tape.gap[t] > 0:
            for i in range(s - 2 * b):
                slope[at_rates + i] -= tape.gap[t] * scaled[b + i]
            _decay(by_m, by_G, tape.decay[t], s)

    for c in range(n_components):
        for k in range(b):
            for j in range(b):
                slope[at_initial + (c * b + k) * b + j] += by_G[c * b + k, c * b + j]


@kernel(allocates=False)
def forecast_pass(model: BlockModel, data: Measurements, state: State, no_tape: Tape, out: Forecasts) -> None:
    """Forecast the markers without their noise."""
    m, G, decay = state.m, state.G, state.decay
    n_components, b = _sizes(model.stationary, state.unrolled)
    wants_components = out.components.shape[2] > 0
    wants_variance = out.variance.shape[1] > 0
    wants_covariance = out.covariance.shape[1] > 0
    done, now = 0, 0.0
    for q in range(len(out.time)):
        subject = out.subject[q]
        if q == 0 or subject != out.subject[q - 1]:
            _reset(model.initial, state.m, state.G)
            done, now = data.offsets[subject], data.start[subject]
        stop = done
        while stop < data.offsets[subject + 1] and data.row[stop] < out.stop[q]:
            stop += 1
        if stop > done:
            now, done = _take_in(model, data, done, stop, now, state, no_tape)[1], stop
        _set_decay(model.rates, decay, out.time[q] - now if out.started[q] else 0.0, len(m), b)

        for c in range(n_components - 1):
            for k in range(b):
                out.mean[q, out.columns[k]] += decay[c * b + k] * m[c * b + k]
                if wants_components:
                    out.components[q, c, out.columns[k]] = decay[c * b + k] * m[c * b + k]
        if not (wants_variance or wants_covariance):
            continue
        for k in range(b):
            for j in range(0 if wants_covariance else k, k + 1):
                value = 0.0
                for c in range(n_components - 1):
                    value += model.stationary[c, k, j]
                    for e in range(n_components - 1):
                        value += decay[c * b + k] * G[c * b + k, e * b + j] * decay[e * b + j]
                if wants_covariance:
                    out.covariance[q, out.columns[k] * (out.columns[k] + 1) // 2 + out.columns[j]] = value
                else:
                    out.variance[q, out.columns[k]] = value
