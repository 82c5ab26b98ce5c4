"""The default learners of `StackedLandmarkPredictor`: a forest, and a smooth additive Cox model.

The forest finds interactions and thresholds, and the smooth model follows trends out to the extremes,
so their errors differ and their average beats either.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesRegressor

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.kernels import thread_count
from visitwise._numerics.risk_scores import Sample, shrunken_cox
from visitwise._numerics.scaling import Scaling


class ScoreLearner(BaseEstimator):
    """A proportional hazard in a learned score. The last feature is the landmark."""

    def _fit_score(self, features: FloatArray, sample: Sample, kinds: IntArray) -> None:
        raise NotImplementedError

    def _score(self, features: FloatArray) -> FloatArray:
        raise NotImplementedError

    def fit(self, X: pd.DataFrame, sample: Sample, kinds: IntArray) -> Self:
        """Learn the score and its baseline. Features of one kind share a number in `kinds`."""
        values = X.to_numpy()
        # Counts, spreads and levels drift as histories lengthen, so each is set against its own landmark.
        self.landmarks_, overall = np.unique(values[:, -1]), Scaling.of(values, baseline=True)
        at = [values[values[:, -1] == landmark] for landmark in self.landmarks_]
        self.center_ = np.array([part.mean(axis=0) for part in at])
        self.scale_ = np.array([np.maximum(part.std(axis=0), overall.scale / 2) for part in at])
        self.center_[:, -1], self.scale_[:, -1] = overall.center[-1], overall.scale[-1]

        features = self._standardise(values)
        self._fit_score(features, sample, kinds)
        self.unique_times_, self.baseline_ = sample.times, sample.baseline(self._score(features))
        return self

    def cumulative_hazard(self, X: pd.DataFrame, times: FloatArray) -> FloatArray:
        """Give each row's cumulative hazard at some times."""
        baseline = np.r_[0.0, self.baseline_][np.searchsorted(self.unique_times_, times, side="right")]
        return np.outer(np.exp(self._score(self._standardise(X.to_numpy()))), baseline)

    def _standardise(self, values: FloatArray) -> FloatArray:
        position = np.interp(values[:, -1], self.landmarks_, np.arange(len(self.landmarks_)))
        before, share = position.astype(int), (position % 1)[:, None]
        after = np.minimum(before + 1, len(self.landmarks_) - 1)
        center, scale = (
            part[before] * (1 - share) + part[after] * share for part in (self.center_, self.scale_)
        )
        # A tree would split on the rounding error of a feature that is constant.
        return np.round((values - center) / scale, 9)


class HazardForest(ScoreLearner):
    """Extremely randomised trees whose leaves hold observed over expected events.

    With the expected events as weights, least squares on that ratio splits by the log-rank score.
    """

    def __init__(self, random_state: Any = None) -> None:
        self.random_state = random_state

    def _fit_score(self, features: FloatArray, sample: Sample, kinds: IntArray) -> None:
        expected = np.r_[0.0, sample.baseline()][np.searchsorted(sample.times, sample.stop, side="right")]
        exposed = expected > 0
        self.forest_ = ExtraTreesRegressor(
            200,
            max_features=1 / 3,
            # A leaf expects half an event, and a tree has at most 500 leaves.
            min_weight_fraction_leaf=max(0.5 * sample.repeats / sample.event.sum(), 1 / 500),
            random_state=self.random_state,
            n_jobs=thread_count(),
        )
        self.forest_.fit(features[exposed], sample.event[exposed] / expected[exposed], expected[exposed])
        self.forest_.set_params(n_jobs=None)  # threads would add the trees up in any order

    def _score(self, features: FloatArray) -> FloatArray:
        return np.log(np.maximum(self.forest_.predict(features), 1e-3))


class SmoothCox(ScoreLearner):
    """Each feature has a slope and a rounded V, so that both of its ends can be dangerous."""

    def _fit_score(self, features: FloatArray, sample: Sample, kinds: IntArray) -> None:
        self.limits_ = np.quantile(features, [0.005, 0.995], axis=0)
        terms = self._terms(features)
        self.mean_ = terms.mean(axis=0)
        self.coef_ = shrunken_cox(sample, terms - self.mean_, np.tile(kinds, 2))

    def _score(self, features: FloatArray) -> FloatArray:
        return (self._terms(features) - self.mean_) @ self.coef_

    def _terms(self, features: FloatArray) -> FloatArray:
        z = np.clip(features, self.limits_[0], self.limits_[1])
        return np.hstack([z, 2 * np.hypot(1, z)])
