"""What the hazards of flexible learners share. It is part of saved models."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise.survival._prediction.record import HazardModel, Query


@dataclass(frozen=True)
class LearnedHazard(HazardModel):
    """Past the time `watched`, each cause's cumulative hazard grows as the whole cohort's recently did, by `growth`."""

    horizon: float
    watched: float
    growth: FloatArray

    def cumulative(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give each cause's cumulative hazard."""
        seen = np.minimum(times, self.watched)
        return self.while_watched(query, seen, slack) * (1 + np.outer(times - seen, self.growth))

    @abstractmethod
    def while_watched(self, query: Query, times: FloatArray, slack: float) -> FloatArray:
        """Give the same for times up to `watched`."""
