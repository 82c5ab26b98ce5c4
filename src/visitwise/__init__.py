"""scikit-learn estimators for people who are measured at irregular times."""

from visitwise.regression._gap_time import GapTimeRegressor
from visitwise.regression._intensity_glm import IntensityWeightedGLM
from visitwise.regression._moment_models import MomentFunction
from visitwise.regression._moments import MomentRegressor
from visitwise.regression._outputation import MultipleOutputationRegressor
from visitwise.regression._pairwise import PairwiseLikelihoodRegressor
from visitwise.regression._sampling_gee import SamplingWeightedGEE
from visitwise.regression._sampling_ratio import sampling_ratio_from_counts, sampling_ratio_sensitivity
from visitwise.regression._semiparametric import SemiparametricRegressor
from visitwise.regression._sequential_offset import SequentialOffsetRegressor
from visitwise.regression._visit_intensity import VisitIntensityModel
from visitwise.survival._landmark import LandmarkSurvivalPredictor
from visitwise.survival._risk import predict_risk
from visitwise.survival._stacked import StackedLandmarkPredictor
from visitwise.tables.exports.visits import make_visit_table
from visitwise.tables.gap_table import make_gap_table
from visitwise.trajectories._model import TrajectoryModel
from visitwise.trajectories._processes import Brownian, CarryForward, LinearMixed, OrnsteinUhlenbeck

__version__ = "0.1.0"

__all__ = [
    "Brownian",
    "CarryForward",
    "GapTimeRegressor",
    "IntensityWeightedGLM",
    "LandmarkSurvivalPredictor",
    "LinearMixed",
    "MomentFunction",
    "MomentRegressor",
    "MultipleOutputationRegressor",
    "OrnsteinUhlenbeck",
    "PairwiseLikelihoodRegressor",
    "SamplingWeightedGEE",
    "SemiparametricRegressor",
    "SequentialOffsetRegressor",
    "StackedLandmarkPredictor",
    "TrajectoryModel",
    "VisitIntensityModel",
    "make_gap_table",
    "make_visit_table",
    "predict_risk",
    "sampling_ratio_from_counts",
    "sampling_ratio_sensitivity",
]
