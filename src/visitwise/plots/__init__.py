"""Pictures of estimators and scores."""

from visitwise.plots._calibration import LandmarkCalibrationDisplay
from visitwise.plots._decision_curve import DecisionCurveDisplay
from visitwise.plots._explanation import ExplanationDisplay
from visitwise.plots._gap_residuals import GapResidualDisplay
from visitwise.plots._patient import PatientDisplay
from visitwise.plots._roc import LandmarkRocDisplay
from visitwise.plots._scores import LandmarkScoreDisplay
from visitwise.plots._sensitivity import SamplingRatioDisplay, VisitSensitivityDisplay
from visitwise.plots._states import StateProbabilityDisplay
from visitwise.plots._trajectory_residuals import TrajectoryResidualDisplay
from visitwise.plots._visits import IrregularityDisplay, VisitTimesDisplay
from visitwise.plots._weighting import CumulativeResidualsDisplay, MeanCurvesDisplay, WeightsDisplay

__all__ = [
    "CumulativeResidualsDisplay",
    "DecisionCurveDisplay",
    "ExplanationDisplay",
    "GapResidualDisplay",
    "IrregularityDisplay",
    "LandmarkCalibrationDisplay",
    "LandmarkRocDisplay",
    "LandmarkScoreDisplay",
    "MeanCurvesDisplay",
    "PatientDisplay",
    "SamplingRatioDisplay",
    "StateProbabilityDisplay",
    "TrajectoryResidualDisplay",
    "VisitSensitivityDisplay",
    "VisitTimesDisplay",
    "WeightsDisplay",
]
