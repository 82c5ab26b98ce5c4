"""Risks remember the window that they were made for, so that a score of another can say so."""

from typing import Any

import numpy as np
import pandas as pd

from visitwise._tables import messages

EACH_OWN = "each subject's own"


def with_window(risks: Any, landmark: Any, horizon: float, cause: Any) -> Any:
    """Note the landmark of a Series, or the list of those that head a frame's columns, and the horizon and cause."""
    risks.attrs["made_for"] = {"landmark": landmark, "horizon": horizon, "cause": cause and int(cause)}
    return risks


def check_window(risks: Any, name: str, landmarks: Any, horizon: float, cause: int) -> None:
    """Warn if a Series, or a frame with a column for each of the `landmarks`, was made for another window."""
    if not isinstance(risks, pd.Series | pd.DataFrame) or "made_for" not in risks.attrs:
        return
    made = dict(risks.attrs["made_for"])
    if isinstance(made["landmark"], list) and isinstance(risks, pd.Series) and risks.name in made["landmark"]:
        made["landmark"] = risks.name  # a column of the frame
    scored = {"landmark": landmarks, "horizon": horizon, "cause": cause}
    differences = [
        f"{what} {listed(made[what])}, and is scored for {listed(scored[what])}"
        for what in scored
        if made[what] is not None and not _among(scored[what], made[what])
    ]
    if differences:
        messages.warn(
            f"{name} was made for {'; and for '.join(differences)}. Score risks in their own window. If you have "
            "converted them, clear their attrs."
        )


def _among(values: Any, known: Any) -> bool:
    if isinstance(known, str):
        return False
    return bool(np.isclose(np.reshape(values, (-1, 1)), np.ravel(known), rtol=1e-6, atol=0).any(axis=1).all())


def listed(values: Any) -> str:
    return values if isinstance(values, str) else ", ".join(f"{value:.10g}" for value in np.ravel(values))
