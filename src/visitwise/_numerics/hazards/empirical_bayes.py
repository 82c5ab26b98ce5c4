"""Cox fits whose ridge penalties empirical Bayes chooses."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.solver import invert, solve

# The prior guess at a penalty, which counts as one coefficient: an effect of about 0.07 per standard deviation.
_PRIOR_PENALTY = 200.0
# The prior guess at the variance that pooled groups have in common. It counts as two groups.
_PRIOR_VARIANCE = 0.15**2

Update = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]


def shrunken_cox(
    likelihood: PartialLikelihood, repeats: float, group: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Fit centred terms under a ridge penalty for each group. Give the coefficients and the ridge.

    A group's penalty is its effective number of coefficients over their sum of squares (the
    Fellner-Schall update), so a kind of feature that carries nothing is shrunk away as a whole.
    """

    def update(coef: FloatArray, effective: FloatArray, penalty: FloatArray) -> FloatArray:
        return ((np.bincount(group, effective) + 1) / (np.bincount(group, coef**2) + 1 / _PRIOR_PENALTY))[
            group
        ]

    return _alternate(likelihood, repeats, np.full(len(group), _PRIOR_PENALTY / 4), update, 5)


def pooled_cox(
    likelihood: PartialLikelihood, repeats: float, group: IntArray, size: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Do the same for many small groups, in which a term has the prior standard deviation sⱼ · `size`.

    sⱼ² = (Σ (coefficient / size)² + 2g) / (effective terms + 2), where g is the harmonic mean of the sⱼ². So a strong
    group is shrunk little, and each useless one makes the others' prior tighter.
    """
    _, first, group = np.unique(group, return_index=True, return_inverse=True)

    def update(coef: FloatArray, effective: FloatArray, penalty: FloatArray) -> FloatArray:
        common = (len(first) + 2) / ((penalty * size**2)[first].sum() + 2 / _PRIOR_VARIANCE)
        variance = (np.bincount(group, (coef / size) ** 2) + 2 * common) / (np.bincount(group, effective) + 2)
        return 1 / (variance[group] * size**2)

    return _alternate(likelihood, repeats, 1 / (_PRIOR_VARIANCE * size**2), update, 4)


def _alternate(
    likelihood: PartialLikelihood, repeats: float, penalty: FloatArray, update: Update, n_rounds: int
) -> tuple[FloatArray, FloatArray]:
    coef: FloatArray = np.zeros(len(penalty))
    for _ in range(n_rounds):
        ridge = repeats * penalty
        solution = solve(replace(likelihood, ridge=ridge).evaluate, coef, tolerance=1e-3)
        coef = solution.params
        effective = 1 - ridge * np.diag(invert(solution.evaluation.information, positive=True))
        penalty = update(coef, effective, penalty)
    ridge = repeats * penalty
    return solve(replace(likelihood, ridge=ridge).evaluate, coef, tolerance=1e-6).params, ridge
