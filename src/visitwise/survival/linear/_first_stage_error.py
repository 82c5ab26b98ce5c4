"""How the trajectories' error reaches the hazard, where the terms have no analytic derivatives.

The scores are differentiated numerically, on a sample of the subjects and along few directions of the trajectories'
parameters. The first directions carry all of those parameters' covariance with the hazard's scores. Random ones stand
in for the rest of their variance, without bias, as further subjects whose scores are zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import map_threads
from visitwise._numerics.hazards.influence import ScoreEquations, total_score
from visitwise.survival.linear._terms import HazardTerms

_RANDOM_DIRECTIONS = 32
# The sample has as many subjects as this many evaluations of a term allow. It has at least about this many with an
# event, and as many without; fewer for a competing cause, whose coefficients are not reported.
_BUDGET, _LEAST_SAMPLE, _LEAST_IF_COMPETING = 5e7, 300, 80
# The filter takes as long as this many evaluations for each row and marker.
_FILTER_COST = 3
# Each direction is up to a standard error long, and is taken by this share of that.
_STEP = 1e-3


class Directions(NamedTuple):
    """The subjects' influence on the parameters is about ``influence @ steps``, with the further subjects last."""

    influence: FloatArray
    steps: FloatArray


def choose_directions(process_influence: FloatArray, scores: FloatArray) -> Directions:
    """Keep the influence values' covariance with some `scores`, and on average their own."""
    if min(process_influence.shape) <= scores.shape[1] + _RANDOM_DIRECTIONS:
        basis, sizes, directions = np.linalg.svd(process_influence, full_matrices=False)
        kept = sizes > 1e-9 * sizes.max(initial=0)
        return Directions(basis[:, kept], (sizes[:, None] * directions)[kept])
    basis, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes.max(initial=0)]
    # The signs go by the subjects' values, so that ids change nothing.
    rank = np.argsort(np.argsort(scores.sum(axis=1) + process_influence.sum(axis=1)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(scores), _RANDOM_DIRECTIONS))[rank]
    signs = (signs - basis @ (basis.T @ signs)) / np.sqrt(_RANDOM_DIRECTIONS)
    return Directions(
        linalg.block_diag(basis, np.eye(_RANDOM_DIRECTIONS)), np.hstack([basis, signs]).T @ process_influence
    )


def score_derivatives(
    equations: ScoreEquations,
    terms: HazardTerms,
    subject: IntArray,
    scores: FloatArray,
    steps: FloatArray,
    *,
    competing: bool,
) -> FloatArray:
    """Differentiate the sums of the `scores` along some `steps`, (n_scores, n_steps). `subject` is each interval's."""
    if len(steps) == 0:  # there are no markers
        return np.zeros((scores.shape[1], 0))
    had_event = np.zeros(len(scores), dtype=bool)
    counts = np.zeros(len(scores))
    had_event[subject[equations.likelihood.interval]] = True
    followed = np.bincount(subject, minlength=len(scores)) > 0
    exposure, forecaster = equations.exposure, terms.forecaster
    cost = exposure.panels.cost(exposure.sets).sum() * terms.n_terms
    cost += _FILTER_COST * forecaster.table.n_rows * len(forecaster.process.markers)
    affordable = followed.sum() * _BUDGET / (cost * (len(steps) + 1))
    for group in (np.flatnonzero(had_event), np.flatnonzero(followed & ~had_event)):
        every = max(
            1, round(len(group) / max(affordable / 2, _LEAST_IF_COMPETING if competing else _LEAST_SAMPLE))
        )
        chosen = group[np.argsort(scores[group].sum(axis=1))][every // 2 :: every]
        counts[chosen] = len(group) / max(len(chosen), 1)
    sample, params = terms.of_subjects(counts > 0), terms.forecaster.process.params

    def total(step: FloatArray) -> FloatArray:
        return total_score(equations, sample.at(params + _STEP * step), counts[subject])

    here, *moved = map_threads(total, [np.zeros(len(params)), *steps])
    return (np.reshape(moved, (-1, len(here))) - here).T / _STEP
