"""The baseline of a fitted hazard, as a table to publish."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from visitwise._numerics.arrays import FloatArray
from visitwise._tables import messages
from visitwise.survival._prediction.record import FitRecord
from visitwise.survival.linear._hazard import LinearHazard
from visitwise.survival.linear._joint_hazard import JointHazard

# Beyond this, exp(η) is no double-precision number.
_LARGEST_LOG = 600


def baseline_table(record: FitRecord, hazard: LinearHazard | JointHazard) -> pd.DataFrame:
    """Move each cause's and stratum's baseline from the terms' training means to 0."""
    scaling = hazard.terms.of_all(record.process)
    coef = hazard.model.coef if isinstance(hazard, JointHazard) else hazard.hazards.coef
    at_means = coef @ (scaling.center / scaling.scale)
    if np.abs(at_means).max() > _LARGEST_LOG:
        raise ValueError(
            f"Some terms lie so far from 0 (their means are {messages.some(scaling.center.round(2), 12)}) that the "
            "baseline there is no number. Subtract a round value from them, as in I(year - 2000), and fit again."
        )
    parts = [
        pd.DataFrame(
            {"cause": cause, "stratum": [stratum] * len(time), "time": time, "cumulative_hazard": values}
        )
        for stratum, time, curves in _curves(record, hazard)
        for cause, values in zip(record.causes, (curves * np.exp(-at_means)).T, strict=True)
    ]
    return pd.concat(parts).sort_values("cause", kind="stable", ignore_index=True)


def _curves(
    record: FitRecord, hazard: LinearHazard | JointHazard
) -> Iterator[tuple[Any, FloatArray, FloatArray]]:
    """Yield each stratum's label, times and cumulative hazards at the terms' means, (n_times, n_causes)."""
    if isinstance(hazard, JointHazard):
        timeline, rates = hazard.timeline, np.exp(hazard.model.log_rates) / record.process.time_scale
        time = np.unique(np.r_[min(timeline.start, 0.0), timeline.start, timeline.knots, timeline.end])
        yield "all", time, timeline.cumulative(rates, time)
        return
    by_landmark: dict[tuple[Any, ...], Any] = {(): 1.0}
    if record.landmark_factors is not None:
        factors = record.landmark_factors.at(record.landmarks)[:, 0]
        by_landmark = dict(zip(zip(record.landmarks.tolist()), factors, strict=True))
    for k, level in enumerate(hazard.strata.levels):
        own = hazard.hazards.stratum(k)
        time = np.r_[min(own.start, 0.0), own.panels.times]
        for landmark, factor in by_landmark.items():
            labels = level + landmark
            stratum = labels if len(labels) > 1 else labels[0] if labels else "all"
            yield stratum, time, np.cumsum(np.pad(own.increments, [(1, 0), (0, 0)]) * factor, axis=0)
