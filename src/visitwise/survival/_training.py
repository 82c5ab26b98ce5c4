"""What a survival predictor reads and checks before it fits, and its first stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.times import precision
from visitwise.survival._cohort import align_outcomes, read_horizon
from visitwise.survival._leaks import check_leaks
from visitwise.survival._risk_intervals import (
    Intervals,
    along_visits,
    choose_landmarks,
    stack_landmarks,
    within_followup,
)
from visitwise.tables import messages
from visitwise.tables.columns import read_times
from visitwise.tables.design import Design
from visitwise.tables.outcomes import Outcomes, read_cause, read_subject_outcomes
from visitwise.tables.visits import VisitTable
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._process_fit import Specification


@dataclass(frozen=True)
class Training:
    """The checked training data. `hashed` is all of it, the rows after follow-up included."""

    frame: pd.DataFrame
    table: VisitTable
    outcomes: Outcomes
    specification: Specification
    covariates: Design
    horizon: float
    landmarks: FloatArray
    cause: int
    hashed: tuple[VisitTable, FloatArray]

    @classmethod
    def read(cls, estimator: Any, frame: pd.DataFrame, y: Any, *, penalised: bool = False) -> "Training":
        """Read a predictor's arguments against a table and its outcomes. A `penalised` fit takes constant terms."""
        if estimator.horizon is None:
            raise ValueError(
                "horizon must be given before fit: how far ahead to predict, in the unit of time."
            )
        horizon, specification = (
            read_horizon(estimator.horizon),
            Specification.read(estimator, frame, penalised=penalised),
        )
        whole = estimator._read_visits(frame, specification.columns + specification.covariates.columns)
        all_outcomes = read_subject_outcomes(y, frame, whole)
        given = np.zeros(0) if estimator.landmarks is None else read_times(estimator.landmarks, "landmarks")
        outcomes, share = align_outcomes(all_outcomes, given, horizon), precision(all_outcomes.time)
        table, outcomes = within_followup(whole.aligned(np.r_[given, outcomes.time], share), outcomes)
        cause = read_cause(estimator.cause, outcomes.code, y=y)
        _check_events(table, outcomes, cause, named=bool(estimator.cause))
        check_leaks(table, outcomes, specification.markers, estimator.time_col)
        landmarks = choose_landmarks(estimator.landmarks, table, outcomes, horizon)
        held = specification.covariates.values(table, after=True)
        covariates = Design.learn(specification.covariates, held, intercept=False, allow_constant=penalised)
        hashed = whole, all_outcomes.time
        return cls(frame, table, outcomes, specification, covariates, horizon, landmarks, cause, hashed)

    def at_landmarks(self, n_horizons: int = 1) -> Intervals:
        """Follow those at risk at each landmark."""
        share = precision(self.hashed[1])
        return stack_landmarks(self.table, self.outcomes, self.landmarks, n_horizons * self.horizon, share)

    def stacked(self) -> Intervals:
        """Follow those at risk at each landmark for the horizon, within which there must be events."""
        return self._with_events(self.at_landmarks(), "within the horizon of a landmark")

    def along_visits(self) -> Intervals:
        """Follow each subject from one visit to the next."""
        return self._with_events(along_visits(self.table, self.outcomes), "after its subject's first visit")

    def fit_trajectories(self, estimator: Any) -> tuple[TrajectoryModel, FloatArray]:
        """Give a predictor's fitted first stage, and each subject's influence on its parameters."""
        shared = {name: getattr(estimator, name) for name in ("markers", "covariates", "id_col", "time_col")}
        model = TrajectoryModel(process=clone(self.specification.process), **shared)
        return model, model._fit_table(self.frame, self.table, self.specification, estimator.memory)

    def _with_events(self, intervals: Intervals, where: str) -> Intervals:
        if self.cause not in intervals.causes:
            raise ValueError(
                f"No event falls {where}, so there are no events to fit. Check that horizon, landmarks and y's "
                "times are in the unit of the time column."
            )
        return intervals


def _check_events(table: VisitTable, outcomes: Outcomes, cause: int, *, named: bool) -> None:
    if not (outcomes.code == cause).any():
        which = f" of cause {cause}" if named else ""
        raise ValueError(
            f"y has no events{which} among {messages.count(table.n_subjects, 'subject')}. Check that its "
            "first column is True, or the cause's code, for those who had the event."
        )
    unwatched = (outcomes.code > 0) & (outcomes.time == table.time[table.first_rows])
    if unwatched.any():
        messages.warn(
            f"The event of {messages.subjects(table.ids[unwatched])} is at their first visit, so they are never "
            "at risk and the hazard leaves them out. If it came later that day, move its time a little."
        )
