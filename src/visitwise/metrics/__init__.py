"""Scores and checks of dynamic risk predictions."""

from visitwise.metrics._brier_and_auc import landmark_auc_score, landmark_brier_score, subject_outcomes
from visitwise.metrics._calibration import landmark_calibration
from visitwise.metrics._compare import compare_landmark_risks
from visitwise.metrics._importance import landmark_permutation_importance
from visitwise.metrics._scorer import landmark_report, landmark_scorer
from visitwise.metrics._thresholds import landmark_thresholds

__all__ = [
    "compare_landmark_risks",
    "landmark_auc_score",
    "landmark_brier_score",
    "landmark_calibration",
    "landmark_permutation_importance",
    "landmark_report",
    "landmark_scorer",
    "landmark_thresholds",
    "subject_outcomes",
]
