"""The fitted hazard of `AutoLandmarkPredictor`. It is part of saved models."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.hazards.incidence import cumulative_hazards
from visitwise._tables.columns import Column
from visitwise.survival._learning.hazard import LearnedHazard
from visitwise.survival._prediction.record import STEPS, Query
from visitwise.survival.auto._ensemble import Ensemble
from visitwise.survival.auto._features import Features
from visitwise.trajectories._forecaster import Trajectories


@dataclass(frozen=True)
class AutoHazard(LearnedHazard):
    """The hazards that give an ensemble's cumulative incidences."""

    features: Features
    ensemble: Ensemble

    def columns(self, process: Trajectories) -> list[Column]:
        """List the columns to read."""
        of_markers = [column._replace(unseen_is_missing=True) for column in process.columns]
        return of_markers + [covariate.column for covariate in self.features.covariates]

    def while_watched(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard."""
        features = self.features.at(query.forecaster, query.row, query.start)
        # Competing causes are turned into hazards on the very steps on which the record combines them again.
        steps = self.horizon / STEPS * np.arange(STEPS + 1 if len(self.growth) > 1 else 1)
        risks = self.ensemble.incidences(features, np.r_[steps, times] + slack)
        return cumulative_hazards(risks, steps, times)
