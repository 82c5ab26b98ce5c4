"""The fitted hazard of `StackedLandmarkPredictor`. It is part of saved models."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._tables.columns import Column
from visitwise._tables.design import Design
from visitwise.survival._learning.hazard import LearnedHazard
from visitwise.survival._prediction.record import Query
from visitwise.survival.stacked._any_learner import Trained, risks
from visitwise.survival.stacked._features import Features
from visitwise.trajectories._forecaster import Trajectories


@dataclass(frozen=True)
class StackedHazard(LearnedHazard):
    """Each cause's learners, whose risks are averaged."""

    covariates: Design
    learners: list[list[Trained]]

    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read."""
        return process.columns + self.covariates.columns

    def terms_in_time(self) -> list[str]:
        """Name the covariates' terms in time."""
        return np.array(self.covariates.names)[self.covariates.uses_time].tolist()

    def while_watched(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard."""
        maker = Features(query.forecaster.process, self.covariates, self.horizon)
        features = maker.at(query.forecaster, query.row, query.start)
        by_cause = [
            np.mean([risks(own.learner, features[own.columns], times + slack) for own in learners], axis=0)
            for learners in self.learners
        ]
        return -np.log1p(-np.minimum(np.stack(by_cause, axis=2), 1 - 1e-16))
