"""What became of those at risk at a landmark, and the censoring-weighted errors of their states and counts."""

from typing import NamedTuple

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.evaluation.scores import Estimate, weighted_mean
from visitwise._numerics.times import precision
from visitwise._tables import messages
from visitwise._tables.visits import read_columns
from visitwise.survival._data.cohort import Cohort, History
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival.states._forecasts import follow, state_hazard
from visitwise.survival.states._paths import StateColumns

OF_PATHS = {"state_brier": "Brier score of the states", "count_error": "squared error of the count"}


class Course(NamedTuple):
    """Each subject's state at the landmark, indicators of the one at the horizon, and their count in between."""

    first: IntArray
    last: FloatArray
    events: FloatArray

    @classmethod
    def of(cls, cohort: Cohort, paths: StateColumns, finals: IntArray, window: Window) -> "Course":
        """Read the uncut table. The values of those who are censored within the window mean nothing."""
        followed = cohort.at_risk(window.landmark)
        outcomes = cohort.outcomes[followed]
        table = cohort.table.of_subjects(followed).aligned(outcomes.time, precision(outcomes.time))
        table = table.select(table.by(np.minimum(window.end, outcomes.time)))
        table = read_columns(table, cohort.frame, paths.columns)
        state, counts = paths.states(paths.while_living(table, outcomes)), paths.counts_so_far(table)
        row = np.maximum(table.last_row_by(window.landmark), table.first_rows)

        ended = (window.code > 0) & (window.time <= window.end)
        if len(unseen := np.setdiff1d(window.code[ended], finals)):
            raise ValueError(
                f"y has final events of code {messages.some(unseen)}, which training did not see. Code y as in "
                "training, or if they are rare and fell into one fold, merge them with another."
            )
        last = np.where(
            ended, len(paths.labels) + np.searchsorted(finals, window.code), state[table.last_rows]
        )
        return cls(
            state[row], np.eye(len(paths.labels) + len(finals))[last], counts[table.last_rows] - counts[row]
        )

    def state_brier(self, window: Window, probability: FloatArray) -> Estimate:
        """Estimate the mean of ½ Σₖ (1[state is k] − pₖ)². With two states that is the usual Brier score."""
        return weighted_mean(window, ((self.last - probability) ** 2).sum(axis=1) / 2)

    def count_error(self, window: Window, expected: FloatArray) -> Estimate:
        """Estimate the mean of (count − expected)²."""
        return weighted_mean(window, (self.events - expected) ** 2)


def score_paths(metric: str, predictor: Predictor, history: History, window: Window) -> float:
    """Score a predictor's states or counts at one landmark. Where nobody was followed, it is not asked."""
    hazard = state_hazard(predictor, counts=metric == "count_error")
    if not window.followed:
        return np.nan
    predicted = follow(predictor, predictor.query(history), window.horizon)
    course = Course.of(history.cohort, hazard.paths, hazard.finals, window)
    if metric == "count_error":
        return course.count_error(window, predicted.events[:, 0]).value
    return course.state_brier(window, predicted.probability[:, 0]).value
