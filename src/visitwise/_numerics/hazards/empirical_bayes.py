"""A Cox fit whose ridge penalties empirical Bayes chooses, for rows that all enter at time zero."""

from dataclasses import dataclass, replace

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray
from visitwise._numerics.hazards.cox import PartialLikelihood
from visitwise._numerics.hazards.exposure import Exposure
from visitwise._numerics.hazards.incidence import recent_rate
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.solver import invert, solve

# The prior guess at a penalty, which counts as one coefficient: an effect of about 0.07 per standard deviation.
_PRIOR_PENALTY = 200.0


@dataclass(frozen=True)
class RightCensoredSample:
    """When each row ends, whether in an event, and its weight.

    `repeats` is the rows that one real event is counted in.
    """

    stop: FloatArray
    event: BoolArray
    weights: FloatArray
    repeats: float = 1.0

    @property
    def times(self) -> FloatArray:
        """The distinct event times."""
        return np.unique(self.stop[self.event])

    def likelihood(self, terms: FloatArray) -> PartialLikelihood:
        """Give Cox's partial likelihood for some terms."""
        times = self.times
        exposure = Exposure.of(terms, RiskSets.of(np.zeros(len(terms)), self.stop, times)).weighted(
            self.weights
        )
        index = np.searchsorted(times, self.stop[self.event])
        return PartialLikelihood(
            exposure, np.flatnonzero(self.event), index, terms[self.event], weights=self.weights[self.event]
        )

    def baseline(self, score: FloatArray | None = None) -> FloatArray:
        """Give Breslow's cumulative hazard at `times`, for a log relative hazard; without one, Nelson-Aalen's."""
        score = np.zeros(len(self.stop)) if score is None else score
        return np.cumsum(self.likelihood(score[:, None]).evaluate(np.ones(1)).extra.increments)

    def recent_growth(self) -> float:
        """Give the recent rate of the cumulative hazard, as a share of its total."""
        baseline = self.baseline()
        return recent_rate(self.times, np.diff(baseline, prepend=0), 0, float(self.stop.max())) / baseline[-1]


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
