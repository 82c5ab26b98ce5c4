"""Predictors of formats 1 and 2 kept their fit in loose attributes."""

from typing import Any

from visitwise._base.estimator import InputColumns
from visitwise.survival._prediction.record import FitRecord, HazardModel


def older_record(state: dict[str, Any], hazard: HazardModel) -> FitRecord:
    """Take the record's parts out of a saved predictor's attributes."""
    code = state.pop("_cause")
    return FitRecord(
        id_col=state["id_col"],
        time_col=state["time_col"],
        entry=state.get("entry"),
        cause=None if state["cause"] is None and code == 1 else code,
        horizon=state.pop("_horizon"),
        landmarks=state["landmarks_"],
        input_columns=InputColumns(state["n_features_in_"], state.get("feature_names_in_")),
        trajectory=state["trajectory_"],
        hazard=hazard,
        causes=state.pop("_causes"),
        curve_times=state["unique_times_"],
        last_followup=state.pop("_last_followup"),
        time_precision=state.pop("_time_precision", 0.0),
        landmark_factors=state.pop("_levels", None),
    )
