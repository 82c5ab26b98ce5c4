"""A shift and a scale of the log cumulative hazard that make predicted risks agree with the observed ones.

With x = log H(horizon), a subject's hazard of each cause is multiplied by exp(a + (b − 1) x) at all times. So the new
log cumulative hazard at the horizon is a + b x, and the curve keeps its shape in time. Raising H(t) itself to the
power b would bend the baseline as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.hazards.incidence import incidence
from visitwise._numerics.sandwich import influence
from visitwise._numerics.scaling import Scaling
from visitwise._numerics.solver import Evaluation, Solution, solve

# The step of a forward difference in a log hazard: its error and the rounding error are both near 1e-7.
_DIFFERENCE_STEP = 1e-7
# Competing causes are combined on this many steps a horizon.
_STEPS = 16


@dataclass(frozen=True)
class HazardCorrection:
    """Each cause's a and b; part of saved models. `floor` stands in for a cumulative hazard of 0."""

    intercept: FloatArray
    slope: FloatArray
    floor: FloatArray

    def factors(self, at_horizon: FloatArray) -> FloatArray:
        """Give what multiplies each hazard, from the cumulative hazards at the horizon, (n, n_causes)."""
        log_factor = self.intercept + (self.slope - 1) * _log(at_horizon, self.floor)
        return np.exp(np.minimum(log_factor, 100.0))  # keeps sums finite where the risk is 1 anyway


def _log(hazards: FloatArray, floor: FloatArray) -> FloatArray:
    """Take logs, also of the zeros that a forest can predict."""
    return np.log(np.where(hazards > 0, hazards, floor))


def correction_times(horizon: float, n_causes: int) -> FloatArray:
    """Give the grid of a `LandmarkSample`. It is coarse, since a fit holds it for all landmarks at once."""
    return np.linspace(0, horizon, 1 + (_STEPS if n_causes > 1 else 1))


def risk_at_horizon(hazards: FloatArray, cause: int) -> FloatArray:
    """Combine cumulative hazards on that grid into the risk of the cause at this position."""
    return incidence(hazards, hazards[:, -1:], np.array([hazards.shape[1] - 1]), cause)[:, 0]


class LandmarkSample(NamedTuple):
    """Those at risk at a landmark: their outcomes, their positions in the cohort, and their predictions.

    `hazards` are cumulative, on a grid from 0 to the horizon, (n, n_times, n_causes).
    """

    window: Window
    subject: IntArray
    hazards: FloatArray


class CorrectionFit(NamedTuple):
    """The correction, and each subject's influence on the (a, b) or the a of one fitted cause after another."""

    correction: HazardCorrection
    influence: FloatArray
    solution: Solution


def fit_correction(
    samples: Sequence[LandmarkSample],
    causes: IntArray,
    fitted: BoolArray,
    n_subjects: int,
    *,
    slope: bool,
    to_mean: bool = False,
) -> CorrectionFit:
    """Solve Σ w z (case − risk) = 0 over subjects and landmarks, for the `fitted` causes at once.

    w is the window's weight, z is 1 or with `slope` (1, x), and the risk is the corrected cumulative incidence at
    the horizon. It depends on every cause's hazard, which is why they are solved for together.

    With `to_mean`, the risks of all at risk count, and not those whose status is known, so that their mean comes out
    as Kaplan-Meier's.
    """
    own = np.flatnonzero(fitted)
    # With subjects adjacent in memory, the sums over the few causes and times are several times faster.
    hazards = np.asfortranarray(np.concatenate([sample.hazards for sample in samples]))
    weights = np.concatenate([sample.window.weights() for sample in samples])
    on_risk = np.concatenate([sample.window.sample_weight for sample in samples]) if to_mean else weights
    case = np.array([np.concatenate([sample.window.cases(causes[k]) for sample in samples]) for k in own])

    at_horizon = hazards[:, -1]
    floor = np.min(at_horizon, axis=0, where=at_horizon > 0, initial=1.0) / 2
    x = _log(at_horizon, floor)
    designs = [np.column_stack([np.ones(len(x)), x[:, k]])[:, : 1 + slope] for k in own]
    scalings = [Scaling.of(design) for design in designs]
    z = np.array([scaling.apply(design) for scaling, design in zip(scalings, designs, strict=True)])

    observed = np.hstack(list(z * (weights * case)[:, :, None]))

    def risks(log_factors: FloatArray) -> FloatArray:
        scaled = hazards.copy(order="F")
        scaled[:, :, own] *= np.exp(log_factors.T)[:, None, :]
        return np.array([risk_at_horizon(scaled, k) for k in own.tolist()])

    def evaluate(params: FloatArray) -> Evaluation:
        # Axes: k and j are causes, i is a subject at a landmark, and p and q are terms.
        log_factors = np.einsum("kip,kp->ki", z, params.reshape(len(own), -1))
        risk = risks(log_factors)
        slopes = np.array(
            [risks(log_factors + _DIFFERENCE_STEP * unit[:, None]) - risk for unit in np.eye(len(own))]
        )
        information = np.einsum("kip,jki,jiq->kpjq", z, slopes * on_risk / _DIFFERENCE_STEP, z)
        expected = np.hstack(list(z * (on_risk * risk)[:, :, None]))
        return Evaluation(
            (observed - expected).sum(axis=0), information.reshape(len(params), -1), extra=expected
        )

    # The ratio of observed to expected is near the root. Short steps keep the risks off 0 and 1, where they are flat.
    start = np.zeros((len(own), z.shape[2]))
    start[:, 0] = np.log(case @ weights / (risks(np.zeros(case.shape)) @ on_risk))
    solution = solve(evaluate, start.ravel(), max_step=1.0)

    # A subject's influences are added over the landmarks at which they count.
    scores = np.zeros((n_subjects, start.size))
    edges = np.cumsum([len(sample.subject) for sample in samples])[:-1]
    parts = (np.split(terms, edges) for terms in (observed, solution.evaluation.extra))
    for (window, subject, _), seen, expected in zip(samples, *parts, strict=True):
        scores[subject] += window.influence(seen) - expected if to_mean else window.influence(seen - expected)
    to_user = linalg.block_diag(*(scaling.to_user for scaling in scalings))
    values = influence(scores, solution.evaluation.information) @ to_user.T

    coef = np.zeros((len(causes), 2))
    coef[own, : z.shape[2]] = (to_user @ solution.params).reshape(start.shape)
    return CorrectionFit(HazardCorrection(coef[:, 0], 1 + coef[:, 1], floor), values, solution)
