"""The baseline g of the density-ratio model, in which y given η has the density g(y) exp(yη), normalised."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.solver import Evaluation, Solution
from visitwise._numerics.trust_region import maximise

_MAX_OUTCOME_KNOTS = 64
_MAX_LINEAR_KNOTS = 256
_BATCH = 4096


@dataclass(frozen=True)
class TiltedBaseline:
    """Masses on a few values of y. They are those at η = `linear_center`, so that any origin is safe."""

    support: FloatArray
    log_mass: FloatArray
    linear_center: float

    def mean(self, linear: FloatArray) -> FloatArray:
        """Give the mean of y at each η."""
        centred = self.support - self.support.mean()
        means = np.empty(len(linear))
        for top in range(0, len(linear), _BATCH):
            tilt = np.outer(linear[top : top + _BATCH] - self.linear_center, centred)
            means[top : top + _BATCH] = special.softmax(self.log_mass + tilt, axis=1) @ centred
        return means + self.support.mean()


def fit_baseline(y: FloatArray, linear: FloatArray) -> tuple[TiltedBaseline, Solution]:
    """Maximise the likelihood in g at known η. Both are binned first, so the rows are read only once."""
    center = float(linear.mean())
    linear = linear - center
    support, counts, linear_sums = _bin(y, linear, min(_MAX_OUTCOME_KNOTS, 2 * int(np.sqrt(len(y)))))
    knots, sizes, _ = _bin(linear, linear, _MAX_LINEAR_KNOTS)
    tilt = np.outer(knots, support - support.mean())

    # The log of the marginal density over g has the derivative E(η | y), which gives a close start.
    slope = linear_sums / counts
    start = np.log(counts) - np.r_[0, np.cumsum(np.diff(support) * (slope[1:] + slope[:-1]) / 2)]

    def evaluate(change: FloatArray) -> Evaluation:
        log_mass = start + np.r_[0, change]
        logits = log_mass + tilt
        top = logits.max(axis=1)
        density = np.exp(logits - top[:, None])
        total = density.sum(axis=1)
        density /= total[:, None]
        expected = sizes @ density
        information = np.diag(expected) - density.T @ (sizes[:, None] * density)
        objective = counts @ log_mass - sizes @ (top + np.log(total))
        return Evaluation((counts - expected)[1:], information[1:, 1:], objective, log_mass)

    # Where η all but fixes y, the information is nearly singular, and that takes over a hundred short steps.
    solution = maximise(
        evaluate, np.zeros(len(support) - 1), gain_tolerance=1e-10, max_step=1e3, max_iter=500
    )
    return TiltedBaseline(support, solution.evaluation.extra, center), solution


def _bin(values: FloatArray, carried: FloatArray, n_knots: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Share each value between the two knots around it, which keeps its mean. Sum 1 and `carried` so."""
    knots = np.unique(values)
    if len(knots) == 1:
        return knots, np.array([float(len(values))]), np.array([carried.sum()])
    if len(knots) > n_knots:
        # Quantiles resolve the bulk, and even steps the tails.
        steps = np.linspace(0, 1, n_knots // 2 + 2)
        knots = np.unique(np.r_[np.quantile(values, steps), knots[0] + np.ptp(knots) * steps[1:-1]])
    left: IntArray = np.minimum(np.searchsorted(knots, values, side="right"), len(knots) - 1) - 1
    share = (values - knots[left]) / np.diff(knots)[left]
    counts, sums = (
        np.bincount(left, (1 - share) * part, len(knots)) + np.bincount(left + 1, share * part, len(knots))
        for part in (1.0, carried)
    )
    used = counts > 1e-9
    return knots[used], counts[used].astype(float), sums[used].astype(float)
