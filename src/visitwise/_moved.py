"""Where the modules that saved models name have gone. A pickle finds a class or a function by its module."""

import importlib
import sys
from types import ModuleType

MOVED = {
    "_numerics.gap_tails": "_numerics.gaps.distributions",
    "_numerics.incidence": "_numerics.hazards.incidence",
    "_numerics.panels": "_numerics.hazards.panels",
    "_numerics.state_space": "_numerics.markers.state_space",
    "_numerics.tilted_baseline": "_numerics.pairs.tilted_baseline",
    "metrics._landmark": "metrics._brier_and_auc",
    "model_selection._landmarks": "model_selection._out_of_fold",
    "regression._gap_specification": "regression.gaps._specification",
    "regression._gap_time": "regression.gaps._regressor",
    "regression._intensity_glm": "regression.visits._intensity_glm",
    "regression._moment_formulas": "regression.moments._formulas",
    "regression._moment_models": "regression.moments._models",
    "regression._moments": "regression.moments._regressor",
    "regression._outputation": "regression.visits._outputation",
    "regression._pairwise": "regression.sampling._pairwise",
    "regression._rates": "regression.visits._rate_fit",
    "regression._sampling_gee": "regression.sampling._weighted_gee",
    "regression._sampling_ratio": "regression.sampling._ratio",
    "regression._semiparametric": "regression.visits._semiparametric",
    "regression._sequential_offset": "regression.sampling._sequential_offset",
    "regression._survival_weights": "regression.moments._survival_weights",
    "regression._visit_intensity": "regression.visits._visit_intensity",
    "regression._weighting": "regression.visits._weight_fit",
    "survival._landmark": "survival.linear._predictor",
    "survival._learner": "survival.stacked._default_learner",
    "survival._stacked": "survival.stacked._predictor",
    "survival._wrapped": "survival.stacked._any_learner",
    "tables.gap_table": "tables.exports.recurrent_events",
    "trajectories._fitted": "trajectories._gaussian",
}


def register_old_names() -> None:
    """Make each old name importable. Its new module is imported only when something is looked up in it."""
    for old, new in MOVED.items():
        sys.modules[f"visitwise.{old}"] = _Forward(f"visitwise.{old}", f"visitwise.{new}")


class _Forward(ModuleType):
    def __init__(self, name: str, target: str) -> None:
        super().__init__(name)
        self._target = target

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that inspect every module ask for __file__ and the like
            raise AttributeError(name)
        return getattr(importlib.import_module(self._target), name)
