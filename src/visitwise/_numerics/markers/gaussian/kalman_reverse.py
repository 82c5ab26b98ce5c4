"""The gradient of the filter's likelihood by a backward sweep.

It costs about three filters, whatever the number of parameters, but gives neither the information nor
each subject's score. So a large fit iterates on this, and runs the forward derivatives once at the end.
"""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import kernel
from visitwise._numerics.markers.gaussian.kalman import (
    ABSENT,
    NO_VARIANCE,
    Dynamics,
    Rows,
    Work,
    advance,
    integrated_decay,
    observe,
    reset,
)


class Tape(NamedTuple):
    """What the forward sweep over one subject leaves for the backward one, by row."""

    gap: FloatArray  # on the process's clock; NaN for a row without markers
    faded: FloatArray
    m: FloatArray  # the diffusing states on arrival, and their rows of P
    P: FloatArray
    gain: FloatArray  # for each marker; then v / F and 1 / F, which are 0 where the gain was fixed
    pull: FloatArray
    precision: FloatArray


class Slopes(NamedTuple):
    """The log-likelihood's derivatives. Those in the two matrices are left for the caller to chain."""

    mean: FloatArray
    covariance: FloatArray
    initial: FloatArray
    diffusion: FloatArray


def blank_tape(n_rows: int, d: int, s: int) -> Tape:
    """Allocate a tape for subjects with up to `n_rows` rows."""
    return Tape(*(np.empty((n_rows, *shape)) for shape in [(), (d,), (d,), (d, s), (d, s), (d,), (d,)]))


@kernel(allocates=False)
def gradient_pass(
    model: Dynamics, w: Work, rows: Rows, offsets: IntArray, weights: FloatArray, tape: Tape, slopes: Slopes
) -> float:
    """Return the weighted log-likelihood, and add its derivatives to `slopes`."""
    s, d = len(w.m), len(w.seen)
    reverts = model.rate_index != ABSENT
    total = 0.0
    for subject in range(len(offsets) - 1):
        first, n_rows = offsets[subject], offsets[subject + 1] - offsets[subject]
        reset(model, w)
        for r in range(n_rows):
            tape.gap[r] = advance(model, w, rows, first + r)
            for k in range(d):
                tape.faded[r, k], tape.m[r, k] = w.faded[k], w.m[k]
                if reverts:
                    for j in range(s):
                        tape.P[r, k, j] = w.P[k, j]
            for k in range(d):
                if np.isnan(rows.deviation[first + r, k]):
                    continue
                v, F, counts = observe(model, w, rows, first + r, k)
                if counts and not F > NO_VARIANCE:
                    return -np.inf
                if counts:
                    total -= weights[subject] * (np.log(2 * np.pi * F) + v * v / F) / 2
                tape.precision[r, k] = 1 / F if counts else 0.0
                tape.pull[r, k] = v * tape.precision[r, k]
                for i in range(s):
                    tape.gain[r, k, i] = w.gain[i]

        # From here on, m and P hold the derivatives of the later rows' likelihood in the state's moments.
        for i in range(s):
            w.m[i] = 0.0
            for j in range(s):
                w.P[i, j] = 0.0
        for r in range(n_rows - 1, -1, -1):
            if not np.isnan(tape.gap[r]):
                _undo_row(model, w, rows, first + r, tape, r, weights[subject], slopes)
        for i in range(s):
            for j in range(s):
                slopes.initial[i, j] += w.P[i, j]
    return total


@kernel(inline=True, allocates=False)
def _undo_row(
    model: Dynamics, w: Work, rows: Rows, row: int, tape: Tape, r: int, weight: float, slopes: Slopes
) -> None:
    """Carry the derivatives back through a row's measurements, and then through the gap before it."""
    m, P, by_cross = w.m, w.P, w.cross
    (blocks, d), s = w.load.shape, len(w.m)
    for k in range(d - 1, -1, -1):
        if np.isnan(rows.deviation[row, k]):
            continue
        # The step was m += K v and P −= K F K', with K = M / F, M = P h and F = h'M + noise.
        K, pull = tape.gain[r, k], tape.pull[r, k]
        by_v, by_F = -weight * pull, weight * (pull * pull - tape.precision[r, k]) / 2
        for i in range(s):
            along_gain = 0.0
            for j in range(s):
                along_gain += P[i, j] * K[j]
            by_v += m[i] * K[i]
            by_F += K[i] * (along_gain - m[i] * pull)
            by_cross[i] = m[i] * pull - 2 * along_gain
        for b in range(blocks):
            w.load[b, k] = rows.time[row] if model.slope and b == blocks - 1 else 1.0
            by_cross[b * d + k] += by_F * w.load[b, k]
        for b in range(blocks):
            part, load = b * d + k, w.load[b, k]
            m[part] -= by_v * load
            for i in range(s):
                P[part, i] += load * by_cross[i] / 2
                P[i, part] += load * by_cross[i] / 2
        for p in range(rows.design.shape[1]):
            slopes.mean[k, p] -= by_v * rows.design[row, p]
        if model.noise_index != ABSENT:
            slopes.covariance[model.noise_index + k] += by_F

    gap, faded = tape.gap[r], tape.faded[r]
    reverts = model.rate_index != ABSENT
    diffuses = model.diffusion_index[0, 0] != ABSENT
    if diffuses and not reverts:  # the step was P += D · gap
        for i in range(d):
            for j in range(d):
                slopes.diffusion[i, j] += P[i, j] * gap
    if not reverts:
        return
    for i in range(d):
        by_rate = 0.0
        for j in range(d):
            amount, change = integrated_decay(model.rates[i] + model.rates[j], faded[i], faded[j], gap)
            slopes.diffusion[i, j] += P[i, j] * amount
            by_rate += 2 * P[i, j] * model.diffusion[i, j] * (change + gap * amount)
        for j in range(s):
            by_rate -= 2 * gap * P[i, j] * tape.P[r, i, j]
        slopes.covariance[model.rate_index + i] += by_rate - gap * m[i] * tape.m[r, i]
    for i in range(d):
        m[i] *= 1 - faded[i]
        for j in range(s):
            P[i, j] *= 1 - faded[i]
            P[j, i] *= 1 - faded[i]
