"""scikit-learn estimators for people who are measured at irregular times."""

from visitwise._exports.gaps.table import make_gap_table
from visitwise._exports.visits.table import make_visit_table
from visitwise._moved import register_old_names as _register_old_names
from visitwise._report.validation import ValidationReport, validation_report
from visitwise.regression.gaps._regressor import GapTimeRegressor
from visitwise.regression.moments._models import MomentFunction
from visitwise.regression.moments._regressor import MomentRegressor
from visitwise.regression.sampling._pairwise import PairwiseLikelihoodRegressor
from visitwise.regression.sampling._ratio import sampling_ratio_from_counts, sampling_ratio_sensitivity
from visitwise.regression.sampling._sequential_offset import SequentialOffsetRegressor
from visitwise.regression.sampling._weighted_gee import SamplingWeightedGEE
from visitwise.regression.visits._intensity_glm import IntensityWeightedGLM
from visitwise.regression.visits._outputation import MultipleOutputationRegressor
from visitwise.regression.visits._semiparametric import SemiparametricRegressor
from visitwise.regression.visits._shared_frailty import SharedFrailtyRegressor
from visitwise.regression.visits._visit_intensity import VisitIntensityModel
from visitwise.regression.visits._visit_sensitivity import visit_sensitivity
from visitwise.survival._prediction.risk import predict_risk
from visitwise.survival._recalibrated import RecalibratedPredictor
from visitwise.survival._shift.check_data import check_data
from visitwise.survival._shift.problems import DataShiftWarning
from visitwise.survival.auto._predictor import AutoLandmarkPredictor
from visitwise.survival.linear._predictor import LandmarkSurvivalPredictor
from visitwise.survival.stacked._predictor import StackedLandmarkPredictor
from visitwise.survival.states._forecasts import predict_count, predict_states
from visitwise.survival.states._predictor import MultiStatePredictor
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._processes import (
    Brownian,
    CarryForward,
    LinearMixed,
    MultiScale,
    OrnsteinUhlenbeck,
)

_register_old_names()

__version__ = "0.3.0"

__all__ = [
    "AutoLandmarkPredictor",
    "Brownian",
    "CarryForward",
    "DataShiftWarning",
    "GapTimeRegressor",
    "IntensityWeightedGLM",
    "LandmarkSurvivalPredictor",
    "LinearMixed",
    "MomentFunction",
    "MomentRegressor",
    "MultiScale",
    "MultiStatePredictor",
    "MultipleOutputationRegressor",
    "OrnsteinUhlenbeck",
    "PairwiseLikelihoodRegressor",
    "RecalibratedPredictor",
    "SamplingWeightedGEE",
    "SemiparametricRegressor",
    "SequentialOffsetRegressor",
    "SharedFrailtyRegressor",
    "StackedLandmarkPredictor",
    "TrajectoryModel",
    "ValidationReport",
    "VisitIntensityModel",
    "check_data",
    "make_gap_table",
    "make_visit_table",
    "predict_count",
    "predict_risk",
    "predict_states",
    "sampling_ratio_from_counts",
    "sampling_ratio_sensitivity",
    "validation_report",
    "visit_sensitivity",
]
