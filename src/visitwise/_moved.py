"""Where the modules of earlier releases have gone. A pickle finds a class or a function by its module."""

import importlib
import sys
from types import ModuleType

# By old package and new package: each module's name, written as ``old>new`` where that has changed too.
_MOVES = {
    ("", ""): "tables>_tables",
    ("_base", "_base"): "row_resampling>estimator",
    ("_numerics", "_numerics.gaps"): "gap_tails>distributions",
    ("_numerics", "_numerics.hazards"): "incidence panels",
    ("_numerics", "_numerics.markers.gaussian"): "state_space",
    ("_numerics", "_numerics.pairs"): "tilted_baseline",
    ("_numerics.hazards", "_numerics.moments"): "grouped_hazard",
    ("_numerics.markers", "_numerics.markers.gaussian"): (
        "kalman kalman_passes kalman_reverse process_fit>fit state_space"
    ),
    ("_numerics.markers", "_numerics.markers.multiscale"): (
        "blocks measurements multiscale_filter>filter multiscale_fit>fit multiscale_model>model"
    ),
    ("_numerics.visits", "_numerics.moments"): "moment_equations>equations",
    ("_numerics.visits", "_numerics.terms_in_time"): (
        "interpolated_exposure panel_sweep panel_tree pooled_tree>panel_tree"
    ),
    ("metrics", "metrics"): "_landmark>_brier_and_auc",
    ("model_selection", "model_selection"): "_landmarks>_out_of_fold",
    ("regression", "regression.gaps"): "_gap_specification>_specification _gap_time>_regressor",
    ("regression", "regression.moments"): (
        "_moment_formulas>_formulas _moment_models>_models _moments>_regressor _survival_weights"
    ),
    ("regression", "regression.sampling"): (
        "_pairwise _sampling_gee>_weighted_gee _sampling_ratio>_ratio _sequential_offset"
    ),
    ("regression", "regression.visits"): (
        "_intensity_glm _outputation _rates>_rate_fit _semiparametric _visit_intensity _weighting>_weight_fit"
    ),
    (
        "survival",
        "survival._data",
    ): "_cohort>cohort _leaks>leaks _risk_intervals>risk_intervals _training>training",
    ("survival", "survival._learning"): "_landmark_scaling>scaling",
    ("survival", "survival._prediction"): (
        "_dynamic_predictor>estimator _fit_checks>fit_checks _landmark_mean>landmark_mean _partitions>partitions "
        "_risk>risk _scaled_predictor>record _wrapped_predictor>predictor"
    ),
    ("survival", "survival.linear"): "_landmark>_predictor",
    ("survival", "survival.stacked"): "_learner>_default_learner _stacked>_predictor _wrapped>_any_learner",
    ("survival.auto", "survival.auto"): "_members>_base_learners",
    ("survival.linear", "survival._prediction"): "_levels>landmark_factors",
    ("survival.linear", "survival.linear"): "_intervals>_delta_method",
    ("tables", ""): "exports>_exports",
    ("tables", "_exports.gaps"): "gap_table>table",
    ("tables", "_tables"): (
        "columns design event_coding followup formula headers messages outcomes rows subject_weights visits"
    ),
    ("tables", "regression.gaps"): "gaps>_table",
    ("tables", "regression.visits"): "pieces>_pieces",
    ("tables.exports", "_exports.cells"): "covariates events ids labels values",
    ("tables.exports", "_exports.gaps"): "event_list periods recurrent_events>table",
    ("tables.exports", "_exports.source"): "decoding files numerals report rows source>export text",
    ("tables.exports", "_exports.times"): (
        "clock dates missing_dates>checks numbered_dates rounding times>column times_of_day"
    ),
    ("tables.exports", "_exports.visits"): (
        "labelled_results merging pooling>unit_checks results sorting>merging subjects visits>table"
    ),
    ("trajectories", "trajectories.gaussian"): (
        "_fitted>_process _gaussian>_process _gaussian_fit>_fit _gaussian_report>_report"
    ),
    ("trajectories", "trajectories.multiscale"): (
        "_multiscale>_process _multiscale_fit>_fit _multiscale_report>_report"
    ),
}
MOVED = {
    f"{old}.{name.split('>')[0]}".lstrip("."): f"{new}.{name.split('>')[-1]}".lstrip(".")
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


def register_old_names() -> None:
    """Make each old name importable. Its new module is imported only when something is looked up in it."""
    for old, new in sorted(MOVED.items()):
        module = sys.modules[f"visitwise.{old}"] = _Forward(f"visitwise.{old}", f"visitwise.{new}")
        package, _, name = module.__name__.rpartition(".")
        if package in sys.modules:
            setattr(sys.modules[package], name, module)


class _Forward(ModuleType):
    def __init__(self, name: str, target: str) -> None:
        super().__init__(name)
        self._target = target

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that inspect every module ask for __file__ and the like
            raise AttributeError(name)
        return getattr(importlib.import_module(self._target), name)
