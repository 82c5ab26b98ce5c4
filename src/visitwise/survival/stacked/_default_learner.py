"""The default learner of `StackedLandmarkPredictor`."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.compiled.kernels import thread_count
from visitwise._numerics.hazards.empirical_bayes import shrunken_cox
from visitwise._numerics.hazards.risk_sets import RiskSets
from visitwise._numerics.hazards.subdistribution import Subdistribution
from visitwise._numerics.hazards.tied_baseline import HeavyTies
from visitwise.survival._learning.scaling import (
    LandmarkScaling,
    round_to_bits,
    usual_limits,
    with_smoothed_abs,
)


class SmoothCoxAndForest(BaseEstimator):
    """Two proportional hazards whose risks are averaged. The last feature is the landmark.

    An additive Cox model gives each feature a slope and a smoothed absolute value, so that both of its ends can be
    dangerous. A forest finds interactions and thresholds. Their errors differ, so the average beats either.
    """

    def __init__(self, random_state: Any = None) -> None:
        self.random_state = random_state

    def fit(self, X: pd.DataFrame, sample: Subdistribution, kinds: IntArray) -> Self:
        """Learn both scores and their baselines. Features of one kind share a number in `kinds`."""
        self.landmarks_, self.center_, self.scale_ = LandmarkScaling.of(X.to_numpy(), sample.weights)
        features = self._standardise(X.to_numpy())
        self.limits_ = usual_limits(features, sample.weights)
        terms = self._terms(features)
        self.mean_ = np.average(terms, axis=0, weights=sample.weights)
        terms -= self.mean_
        self.coef_, _ = shrunken_cox(sample.likelihood(terms), sample.repeats, np.tile(kinds, 2))
        self._fit_forest(features, terms @ self.coef_, sample)
        self.times_ = sample.times
        self.baselines_ = [sample.baseline(score) for score in self._scores(features)]
        return self

    def risks(self, X: pd.DataFrame, times: FloatArray) -> FloatArray:
        """Give each row's risk by some times."""
        passed = np.searchsorted(self.times_, times, side="right")
        pairs = zip(self._scores(self._standardise(X.to_numpy())), self.baselines_, strict=True)
        hazards = [np.outer(np.exp(score), np.r_[0.0, baseline][passed]) for score, baseline in pairs]
        return -np.expm1(-np.array(hazards)).mean(axis=0)

    def relative_hazards(self, X: pd.DataFrame) -> FloatArray:
        """Give both base learners' relative hazards, (2, n_rows)."""
        return np.exp(self._scores(self._standardise(X.to_numpy())))

    def steps(self, times: FloatArray) -> FloatArray:
        """Give both baselines' steps at some times that include their own, (2, n_times)."""
        steps = np.zeros((2, len(times)))
        steps[:, np.searchsorted(times, self.times_)] = np.diff(self.baselines_, prepend=0)
        return steps

    def with_steps(self, times: FloatArray, steps: FloatArray) -> Self:
        """Copy the learner, with other `steps`."""
        other = copy.copy(self)
        other.baselines_ = list(np.cumsum(steps[:, np.searchsorted(times, self.times_)], axis=1))
        return other

    def _fit_forest(self, features: FloatArray, smooth: FloatArray, sample: Subdistribution) -> None:
        """Grow trees whose leaves hold observed over expected events.

        With the expected events as weights, least squares on that ratio splits by the log-rank score. The
        smooth model supplies the baseline and one more feature; without them, hazard ratios come out far
        too close to 1 when events are common.
        """
        from sklearn.ensemble import ExtraTreesRegressor  # slow to import, and nothing else needs it

        passed = np.searchsorted(sample.times, sample.stop, side="right")
        expected, exposed = np.r_[0.0, sample.baseline(smooth)][passed], passed > 0
        self.forest_ = ExtraTreesRegressor(
            200,
            max_features=1 / 3,
            # A leaf expects half an event, and a tree has at most 500 leaves.
            min_weight_fraction_leaf=max(0.5 * sample.repeats / (sample.weights @ sample.event), 1 / 500),
            random_state=self.random_state,
            n_jobs=thread_count(),
        )
        self.mean_expected_ = np.average(expected[exposed], weights=sample.weights[exposed])
        weights = np.maximum(round_to_bits(expected[exposed] / self.mean_expected_, 16), 2.0**-16)
        inputs = round_to_bits(np.column_stack([features, smooth])[exposed], 8)
        self.forest_.fit(
            inputs, round_to_bits(sample.event[exposed] / weights, 12), weights * sample.weights[exposed]
        )
        self.forest_.set_params(n_jobs=None)  # threads would add the trees up in any order
        vars(self.forest_).pop("_sample_weight", None)  # it would give away each training row's follow-up

    def _scores(self, features: FloatArray) -> list[FloatArray]:
        smooth = (self._terms(features) - self.mean_) @ self.coef_
        ratio = (
            self.forest_.predict(round_to_bits(np.column_stack([features, smooth]), 8)) / self.mean_expected_
        )
        return [smooth, np.log(np.maximum(ratio, 1e-3))]

    def _terms(self, features: FloatArray) -> FloatArray:
        return with_smoothed_abs(np.clip(features, self.limits_[0], self.limits_[1]))

    def _standardise(self, values: FloatArray) -> FloatArray:
        return LandmarkScaling(self.landmarks_, self.center_, self.scale_).apply(values)


def allow_for_ties(
    learners: list[SmoothCoxAndForest], features: pd.DataFrame, samples: list[Subdistribution]
) -> list[SmoothCoxAndForest]:
    """Rescale the hazard increments of all causes' learners if ties are heavy."""
    stop, ended = samples[0].stop, np.flatnonzero(np.any([sample.event for sample in samples], axis=0))
    times = np.unique(stop[ended])
    ties = HeavyTies.find(RiskSets.of(np.zeros(len(stop)), stop, times), samples[0].weights, ended)
    if ties is None:
        return learners
    # Both are indexed by base learner, cause, and then row or time.
    relative = np.stack([learner.relative_hazards(features) for learner in learners], axis=1)
    steps = np.stack([learner.steps(times) for learner in learners], axis=1)

    def hazard(base: int, rows: IntArray, time: IntArray) -> FloatArray:
        return (relative[base][:, rows] * steps[base][:, time]).sum(axis=0)

    factors = np.array([ties.factors(partial(hazard, base)) for base in range(2)])
    return [learner.with_steps(times, steps[:, cause] * factors) for cause, learner in enumerate(learners)]
