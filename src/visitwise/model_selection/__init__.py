"""Resampling that keeps each subject's rows together."""

from visitwise.model_selection._bootstrap import BootstrapResult, subject_bootstrap
from visitwise.model_selection._out_of_fold import cross_val_predict_risk, draw_landmarks
from visitwise.model_selection._split import SubjectKFold

__all__ = ["BootstrapResult", "SubjectKFold", "cross_val_predict_risk", "draw_landmarks", "subject_bootstrap"]
