"""A Cox fit whose ridge penalties empirical Bayes chooses."""

from dataclasses import replace

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.solver import invert, solve

# The prior guess at a penalty, which counts as one coefficient: an effect of about 0.07 per standard deviation.
_PRIOR_PENALTY = 200.0


def shrunken_cox(
    likelihood: PartialLikelihood, repeats: float, group: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Fit centred terms under a ridge penalty for each group, which empirical Bayes chooses. Give both.

    A group's penalty is its effective number of coefficients over their sum of squares (the
    Fellner-Schall update), so a kind of feature that carries nothing is shrunk away as a whole.
    """
    penalty = np.full(len(group), _PRIOR_PENALTY / 4)
    coef: FloatArray = np.zeros(len(group))
    for _ in range(5):
        ridge = repeats * penalty
        solution = solve(replace(likelihood, ridge=ridge).evaluate, coef, tolerance=1e-3)
        coef = solution.params
        effective = 1 - ridge * np.diag(invert(solution.evaluation.information, positive=True))
        by_group = (np.bincount(group, effective) + 1) / (np.bincount(group, coef**2) + 1 / _PRIOR_PENALTY)
        penalty = by_group[group]
    return solve(
        replace(likelihood, ridge=repeats * penalty).evaluate, coef, tolerance=1e-6
    ).params, repeats * penalty
