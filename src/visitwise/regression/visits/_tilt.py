"""Visits that follow the present outcome: their rate is exp(γ'Z + φY) dΛ, for a φ that the user assumes.

With Q = exp(−φY), E[Q dN | Z, Y] = exp(γ'Z) dΛ. So visits that count Q times follow the plain rates model.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from visitwise._numerics.arrays import FloatArray
from visitwise._numerics.visits.log_weights import effective_sample_size, log_mean
from visitwise._tables import messages
from visitwise._tables.followup import FollowUp

_LOG_LARGEST = np.log(np.finfo(float).max)
# With a smaller effective share of the visits than this, a few extreme outcomes decide the fit.
_FEW = 0.05
_HOW = "It is a log rate ratio for one unit of y: choose one nearer to zero, such as log(2) / y.std()."


@dataclass(frozen=True)
class Tilt:
    """log Q = −φY − `shift`, so that Q has a mean of one over the training visits."""

    slope: float
    shift: float

    @classmethod
    def learn(cls, slope: float, followup: FollowUp) -> "Tilt | None":
        """Check a tilt against the outcomes. None stands for no tilt."""
        if slope == 0:
            return None
        y = _event_outcomes(followup)
        stated = f"outcome_tilt={slope:g}, with y from {y.min():g} to {y.max():g},"
        if abs(slope) * float(np.ptp(y)) > _LOG_LARGEST:
            raise ValueError(f"{stated} gives weights that overflow. {_HOW}")
        tilt = cls(slope, log_mean(-slope * y))
        weights = np.exp(tilt.log_weights(followup))
        size, heaviest = effective_sample_size(weights), followup.events[[weights.argmax()]]
        if size < min(2, len(y) / 2):
            raise ValueError(
                f"{stated} overflows the other visits' weights with that of {followup.table.describe(heaviest)}. {_HOW}"
            )
        if size < _FEW * len(y):
            messages.warn(
                f"{stated} leaves the {len(y):,} visits worth {size:,.0f} of equal weight, so the estimates and their "
                f"standard errors are unreliable. {_HOW}"
            )
        return tilt

    def log_weights(self, followup: FollowUp) -> FloatArray:
        """Give log Q at the visits after the start."""
        values = -self.slope * _event_outcomes(followup) - self.shift
        if (huge := values > _LOG_LARGEST / 2).any():  # their squares are needed too
            raise ValueError(
                f"With outcome_tilt={self.slope:g}, the weight overflows in "
                f"{followup.table.describe(followup.events[huge])}. Check y there."
            )
        return values


def read_tilt(value: Any, argument: str = "outcome_tilt") -> float:
    """Check that a tilt is a number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(
            f"{argument} must be a finite number, the log rate ratio of a visit for one unit of y; got {value!r}."
        )
    return float(value)


def event_weights(tilt: Tilt | None, followup: FollowUp) -> FloatArray | None:
    """Give Q as the partial likelihood takes it."""
    return None if tilt is None else np.exp(tilt.log_weights(followup))


def _event_outcomes(followup: FollowUp) -> FloatArray:
    y = followup.table.y
    if y is None or y.size != len(y):
        raise ValueError(
            "A visit model with an outcome_tilt needs the one outcome that it was fitted to. Pass y."
        )
    return y.ravel()[followup.events]
