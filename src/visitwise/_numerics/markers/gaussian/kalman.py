"""The Kalman filter of the marker processes, with its derivatives in every parameter.

The state is one to three blocks of one value per marker. The first block diffuses and may revert to
zero; the others are constant, and the last is a slope in time if `slope`. A marker's deviation from
its mean is the sum over blocks, plus noise. Markers are taken in one at a time, which is exact for
independent noise and serves any pattern of missing values.

Derivatives run forward beside the filter. The parameters are the mean's coefficients, marker by
marker, and then those of the covariance, each group padded to whole vectors. `dm[i]` is the
derivative of the state's mean, and `dP[i, j] + dP[j, i]` that of its covariance: unsymmetrised, an
update is one long vector loop.
"""

from typing import Any, NamedTuple

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.compiled.vectors import add_scaled, aligned_zeros, padded, scale, set_scaled, set_sum

# Which measurements replace the state, as under a flat prior, instead of entering the likelihood.
REPLACE_NONE, REPLACE_FIRST, REPLACE_ALL = 0, 1, 2
# A standardised measurement with less variance than this was already known, and replaces the state too.
NO_VARIANCE = 1e-14
ABSENT = -1


class Dynamics(NamedTuple):
    """A process at one value of its parameters.

    An `*_index` locates covariance parameters among the derivatives. It is `ABSENT` for a process that has none such:
    one that does not diffuse, does not revert, or has no noise.
    """

    initial: FloatArray
    initial_tangent: FloatArray
    diffusion: FloatArray
    rates: FloatArray
    noise: FloatArray
    diffusion_index: IntArray
    rate_index: int
    noise_index: int
    slope: bool
    log_unit: float
    replace: int


class Rows(NamedTuple):
    """Sorted visits: each row's time, its markers less their mean (NaN if missing), and the mean's design."""

    time: FloatArray
    deviation: FloatArray
    design: FloatArray


class Work(NamedTuple):
    """The filter's state and scratch space, allocated once. Derivatives are carried if they have room."""

    m: FloatArray
    P: FloatArray
    seen: BoolArray
    last_visit: FloatArray  # one value, NaN before the first
    load: FloatArray  # (blocks, markers): what each part of the state adds to a marker
    faded: FloatArray  # 1 − exp(−rate · gap)
    gain: FloatArray
    cross: FloatArray  # covariance of the state with the marker being taken in
    dm: FloatArray
    dP: FloatArray
    dv: FloatArray
    dF: FloatArray
    dM: FloatArray


def workspace(model: Dynamics, n_terms: int, *, tangents: bool) -> Work:
    """Allocate what a kernel works in."""
    d, s = len(model.rates), len(model.initial)
    n_cov = padded(model.initial_tangent.shape[2]) if tangents else 0
    n_all = padded(d * n_terms) + n_cov if tangents else 0
    values: list[Any] = [s, (s, s), 1, (s // d, d), d, s, s]
    derivatives: list[Any] = [(s, n_all), (s, s, n_cov), n_all, n_cov, (s, n_cov)]
    m, P, *rest = [np.zeros(shape) for shape in values]
    rest += [aligned_zeros(shape) if tangents else np.zeros(shape) for shape in derivatives]
    return Work(m, P, np.zeros(d, dtype=bool), *rest)


def unpadded(model: Dynamics, n_terms: int) -> IntArray:
    """Locate the parameters in a row of derivatives."""
    n_mean = len(model.rates) * n_terms
    return np.r_[np.arange(n_mean), padded(n_mean) + np.arange(model.initial_tangent.shape[2])]


@kernel(inline=True, allocates=False)
def reset(model: Dynamics, w: Work) -> None:
    """Start a new subject."""
    tangents = len(w.dv) > 0
    w.last_visit[0] = np.nan
    for k in range(len(w.seen)):
        w.seen[k] = False
    for i in range(len(w.m)):
        w.m[i] = 0.0
        for j in range(len(w.m)):
            w.P[i, j] = model.initial[i, j]
        if tangents:
            for p in range(w.dm.shape[1]):
                w.dm[i, p] = 0.0
            for j in range(len(w.m)):
                for p in range(model.initial_tangent.shape[2]):
                    w.dP[i, j, p] = model.initial_tangent[i, j, p] / 2


@kernel(inline=True, allocates=False)
def look_ahead(model: Dynamics, w: Work, time: float) -> float:
    """Set `load` and `faded` for a forecast at `time`, and return the gap on the process's clock."""
    gap = 0.0 if np.isnan(w.last_visit[0]) else time - w.last_visit[0]
    if model.log_unit > 0:
        gap = np.log1p(gap * model.log_unit)
    blocks, d = w.load.shape
    reverts = model.rate_index != ABSENT
    for k in range(d):
        w.faded[k] = -np.expm1(-model.rates[k] * gap) if reverts else 0.0
        w.load[0, k] = 1 - w.faded[k]
        for b in range(1, blocks):
            w.load[b, k] = time if model.slope and b == blocks - 1 else 1.0
    return gap


@kernel(inline=True, allocates=False)
def integrated_decay(rates: float, faded_i: float, faded_j: float, gap: float) -> tuple[float, float]:
    """Give ∫ exp(−rates · u) du over the gap, by which diffusion adds up, and its derivative in the rates."""
    if rates == 0:
        return gap, 0.0
    lost = faded_i + faded_j - faded_i * faded_j
    return lost / rates, (gap * (1 - lost) - lost / rates) / rates


@kernel(inline=True, allocates=False)
def advance(model: Dynamics, w: Work, rows: Rows, row: int) -> float:
    """Move the state to a row's time, and return the gap on the process's clock.

    With the rates a, the diffusion D, and A = diag(exp(−a · gap)), the first block moves by

        m ← A m,    P ← A P A' + Q,    Qᵢⱼ = Dᵢⱼ ∫ exp(−(aᵢ + aⱼ) u) du over the gap.

    A process that does not revert has A = I and Q = D · gap. One that does not diffuse has Q = 0.
    A row without markers is no visit, and gives NaN: the log clock must not see it.
    """
    m, P, dm, dP = w.m, w.P, w.dm, w.dP
    s, d, n_cov = len(m), len(w.seen), dP.shape[2]
    reverts = model.rate_index != ABSENT
    diffuses = model.diffusion_index[0, 0] != ABSENT
    tangents = len(w.dv) > 0
    measured = False
    for k in range(d):
        measured |= not np.isnan(rows.deviation[row, k])
    if not measured:
        return np.nan
    gap = look_ahead(model, w, rows.time[row])
    w.last_visit[0] = rows.time[row]

    if reverts:  # A m and A P A'. Their derivatives are scaled alike, and gain ∂Aᵢᵢ/∂aᵢ = −gap Aᵢᵢ.
        for i in range(d):
            kept = w.load[0, i]
            m[i] *= kept
            for j in range(s):
                P[i, j] *= kept
                P[j, i] *= kept
            if tangents:
                rate = model.rate_index + i
                scale(dm[i], kept)
                scale(dP[i], kept)
                for j in range(s):
                    scale(dP[j, i], kept)
                    dP[i, j, rate] -= gap * P[i, j]
                dm[i, dm.shape[1] - n_cov + rate] -= gap * m[i]
            w.load[0, i] = 1.0
    if diffuses and not reverts and not tangents:  # + D · gap, in a loop that vector instructions can run
        for i in range(d):
            for j in range(d):
                P[i, j] += model.diffusion[i, j] * gap
    elif diffuses:  # + Q, and its derivatives in D and in a
        for i in range(d):
            for j in range(d):
                rates = model.rates[i] + model.rates[j]
                amount, by_rate = integrated_decay(rates, w.faded[i], w.faded[j], gap)
                P[i, j] += model.diffusion[i, j] * amount
                if tangents:
                    dP[i, j, model.diffusion_index[i, j]] += amount / 2
                    if reverts:
                        dP[i, j, model.rate_index + i] += model.diffusion[i, j] * by_rate
    return gap


@kernel(inline=True, allocates=False)
def observe(model: Dynamics, w: Work, rows: Rows, row: int, k: int) -> tuple[float, float, bool]:
    """Take in marker k. Return its innovation v, v's variance F, and whether it enters the likelihood.

    With h the marker's loads on the state,

        v = deviation − h'm,    M = P h,    F = h'M + noise,    K = M / F,    m ← m + K v,    P ← P − K F K'.

    A measurement that replaces the state has the k-th unit vector for K.
    """
    m, P, K, M, load = w.m, w.P, w.gain, w.cross, w.load
    s, (blocks, d) = len(m), load.shape
    v, F = rows.deviation[row, k], model.noise[k]
    for i in range(s):
        M[i] = 0.0
    for b in range(blocks):
        v -= load[b, k] * m[b * d + k]
        for i in range(s):
            M[i] += load[b, k] * P[b * d + k, i]
    for b in range(blocks):
        F += load[b, k] * M[b * d + k]
    counts = model.replace == REPLACE_NONE or (model.replace == REPLACE_FIRST and w.seen[k])
    w.seen[k] = True
    # For any gain K, P becomes P − K u' − u K' with u = M − K F / 2.
    for i in range(s):
        K[i] = M[i] / F if counts and F > NO_VARIANCE else 1.0 * (i == k)
        M[i] -= K[i] * F / 2
        m[i] += K[i] * v
    for i in range(s):
        for j in range(s):
            P[i, j] -= K[i] * M[j] + M[i] * K[j]
    return v, F, counts


@kernel(inline=True, allocates=False)
def observe_tangents(model: Dynamics, w: Work, rows: Rows, row: int, k: int, pull: float) -> None:
    """Differentiate the last `observe`; `pull` is v / F, or 0 where the gain was fixed."""
    dm, dP, dv, dF, dM, K, load = w.dm, w.dP, w.dv, w.dF, w.dM, w.gain, w.load
    s = len(K)
    n_mean = len(dv) - len(dF)
    n_terms = rows.design.shape[1]
    blocks, d = load.shape
    set_scaled(dv, -1.0, dm[k])
    for i in range(s):
        set_sum(dM[i], dP[i, k], dP[k, i])
    for b in range(1, blocks):
        part, weight = b * d + k, load[b, k]
        add_scaled(dv, -weight, dm[part])
        add_scaled(dM, weight, dP[part])
        for i in range(s):
            add_scaled(dM[i], weight, dP[i, part])
    for p in range(n_terms):
        dv[k * n_terms + p] -= rows.design[row, p]
    scale(dF, 0.0)
    for b in range(blocks):
        add_scaled(dF, load[b, k], dM[b * d + k])
    if model.noise_index != ABSENT:
        dF[model.noise_index + k] += 1.0

    # With du = dM − K dF / 2, the gain's derivative is (du − K dF / 2) / F.
    for i in range(s):
        by_covariance = dm[i, n_mean:]
        add_scaled(dM[i], -K[i] / 2, dF)
        add_scaled(dm[i], K[i], dv)
        add_scaled(by_covariance, pull, dM[i])
        add_scaled(by_covariance, -pull * K[i] / 2, dF)
    for i in range(s):
        add_scaled(dP[i], -K[i], dM)
