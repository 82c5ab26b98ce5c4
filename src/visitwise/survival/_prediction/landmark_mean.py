"""How scores at several landmarks become one, for the predictors' `score` and for the scorers."""

from typing import Any

import numpy as np

from visitwise._tables import messages
from visitwise.survival._prediction.provenance import listed

_CAUSES = (
    "A score needs subjects who are at risk at the landmark and someone followed to the horizon; one that "
    "compares cases with the others needs both. Choose other landmarks, a shorter horizon or fewer folds."
)


def mean_over_landmarks(values: Any, landmarks: Any, what: str) -> float:
    """Average a score, such as "Brier score", over the landmarks that have one, and warn about the others."""
    values = np.asarray(values, dtype=float)
    if np.isnan(values).all():
        raise ValueError(f"The {what} is undefined at every landmark ({listed(landmarks)}). {_CAUSES}")
    warn_undefined(values, landmarks, what, ", and is averaged over the others")
    return float(np.nanmean(values))


def warn_undefined(values: Any, landmarks: Any, what: str, consequence: str = "") -> None:
    """Warn about the landmarks at which a score is NaN, if there are any."""
    undefined = np.asarray(landmarks)[np.isnan(values)]
    if len(undefined):
        where = f"landmark{'s' if len(undefined) > 1 else ''} {listed(undefined)}"
        messages.warn(f"The {what} is undefined (NaN) at {where}{consequence}. {_CAUSES}")
