"""Inverse-probability-of-censoring weights for the window from a landmark to its horizon."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray, IntArray, search_scattered
from visitwise._numerics.hazards.product_limit import product_limit, sum_beyond
from visitwise._numerics.times import time_slack, window_end


class Window(ABC):
    """The outcomes of those at risk at a landmark, weighted to stand for the censored as well.

    With G the chance of being uncensored, an event at T inside the window weighs 1 / G(T−), a survivor
    1 / G(end), and a subject censored inside it nothing. Events leave before tied censorings.
    Subclasses estimate G. The sampling `weights` enter that estimate, and multiply each 1 / G.

    Attributes
    ----------
    followed : bool
        Whether anyone was followed to the horizon. If not, no weights can stand for the survivors.
    censored : ndarray of bool
        Who was censored inside the window.
    sample_weight : ndarray
        How many subjects each stands for. One whose weight is 0 changes nothing.
    """

    def __init__(
        self,
        time: FloatArray,
        code: IntArray,
        landmark: float,
        horizon: float,
        weights: FloatArray | None = None,
    ) -> None:
        self.sample_weight = np.ones(len(time)) if weights is None else np.asarray(weights, dtype=float)
        counted = self.sample_weight > 0
        self.landmark, self.horizon, self.end = landmark, horizon, window_end(landmark, horizon)
        reached = time >= self.end - 2 * time_slack(horizon, landmark)
        self.followed = bool((reached & counted).any())
        if not ((time > self.end) & counted).any():
            # Follow-up stops on the horizon, so G(end) is 0. Those censored there are the survivors.
            time = np.where(reached & (code == 0), np.inf, time)
        self.time, self.code = time, code
        self.censored = (code == 0) & (time <= self.end)

    def __len__(self) -> int:
        return len(self.time)

    def cases(self, cause: int, horizon: float | None = None) -> BoolArray:
        """Mark who had the event of interest by the horizon, or by an earlier one."""
        return (self.code == cause) & (self.time <= self._end(horizon))

    def weights(self, horizon: float | None = None) -> FloatArray:
        """Weigh each subject's status at the horizon, or at an earlier one."""
        return self.sample_weight * self.censoring_weights(horizon)

    def censoring_weights(self, horizon: float | None = None) -> FloatArray:
        """Give the part of the `weights` that makes up for censoring."""
        return self._at_horizon if horizon is None else self._known_by(self._end(horizon))

    @cached_property
    def _at_horizon(self) -> FloatArray:
        return self._known_by(self.end)

    def _known_by(self, end: float) -> FloatArray:
        return np.where((self.code == 0) & (self.time <= end), 0.0, self._inverse_probability(end))

    def _end(self, horizon: float | None) -> float:
        return self.end if horizon is None else window_end(self.landmark, horizon)

    @abstractmethod
    def _inverse_probability(self, end: float) -> FloatArray:
        """Give 1 / G over the censoring times that lie before each subject's own time and by `end`."""

    @abstractmethod
    def influence(self, terms: FloatArray) -> FloatArray:
        """Give each subject's influence on a sum of `terms` that are proportional to the weights.

        That is the subject's own term, plus what the subject does to the others' through the estimate
        of G: the sum's derivative in the log of their sampling weight. `terms` has shape (n_subjects, ...).
        """


class KaplanMeierWindow(Window):
    """G is the Kaplan-Meier curve of censoring among those at risk at the landmark."""

    def __init__(
        self,
        time: FloatArray,
        code: IntArray,
        landmark: float,
        horizon: float,
        weights: FloatArray | None = None,
    ) -> None:
        super().__init__(time, code, landmark, horizon, weights)
        self._times = np.unique(self.time[self.censored])
        self._n_passed = np.full(len(self), len(self._times))
        inside = np.flatnonzero(self.time <= self.end)
        self._n_passed[inside] = search_scattered(self._times, self.time[inside], "left")
        curve = product_limit(self._n_passed, self.censored, self.sample_weight, len(self._times))
        self._n_censored = curve.leaving
        # Nobody passes a time at which all who are left are censored, so the values there are never used.
        self._n_staying = np.where(curve.staying > 0, curve.staying, 1.0)
        self._inverse = 1 / np.where(curve.survival > 0, curve.survival, 1.0)

    def _inverse_probability(self, end: float) -> FloatArray:
        return self._inverse[np.minimum(self._n_passed, np.searchsorted(self._times, end, side="right"))]

    def influence(self, terms: FloatArray) -> FloatArray:
        """Add the Kaplan-Meier curve's share to each subject's term."""
        if terms.ndim > 1:
            return np.apply_along_axis(self.influence, 0, terms)
        # 1 / G has a factor (staying + censored) / staying for each censoring time, which multiplies the
        # terms of all who stay. A subject censored then raises it; one who stays lowers it.
        if_censored = sum_beyond(self._n_passed, terms, len(self._times)) / (
            self._n_staying + self._n_censored
        )
        if_staying = if_censored * self._n_censored / self._n_staying
        share = -np.r_[0.0, np.cumsum(if_staying)][self._n_passed]
        share[self.censored] += if_censored[self._n_passed[self.censored]]
        return terms + self.sample_weight * share
