"""A fitted predictor with scaled hazards, which has all of its prediction methods."""

from functools import cache
from typing import Any, NoReturn

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.evaluation.hazard_recalibration import HazardCorrection
from visitwise.survival._prediction.estimator import DynamicPredictor, PredictionQuery


class _ScaledHazards:
    """Comes before a predictor's own class. Every curve and score is made from `_cumulative_hazards`."""

    _original: DynamicPredictor
    _correction: HazardCorrection

    def _cumulative_hazards(self, query: PredictionQuery, times: FloatArray) -> FloatArray:
        predict, horizon = self._original._cumulative_hazards, self._original._horizon
        if query.along_visits:
            # The factors were learnt for what is known at the landmark.
            hazards = predict(query, times)
            at_horizon = predict(query._replace(along_visits=False), np.array([horizon]))[:, 0]
        else:
            grid, position = np.unique(np.r_[times, horizon], return_inverse=True)
            both = predict(query, grid)
            hazards, at_horizon = both[:, position[:-1]], both[:, position[-1]]
        return hazards * self._correction.factors(at_horizon)[:, None, :]

    def _warn_if_split(self, *scored: Any) -> None:
        """Check the subjects of both fits."""
        self._original._warn_if_split(*scored)
        super()._warn_if_split(*scored)  # type: ignore[misc]

    def _unavailable(self) -> NoReturn:
        raise AttributeError("This method describes the predictor before its recalibration.")

    predict_interval = explain = property(_unavailable)


def scaled_predictor(original: DynamicPredictor, correction: HazardCorrection, **attributes: Any) -> Any:
    """View a predictor with corrected hazards and some other `attributes`. It is made when needed, and never saved."""
    kind: Any = type(original)
    view = object.__new__(kind if isinstance(original, _ScaledHazards) else _scaled_class(kind))
    vars(view).update(vars(original), _original=original, _correction=correction, **attributes)
    return view


@cache
def _scaled_class(kind: type) -> type:
    # Messages and legends call a predictor by its class's name.
    return type("RecalibratedPredictor", (_ScaledHazards, kind), {})
