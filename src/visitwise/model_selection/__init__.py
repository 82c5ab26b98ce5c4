"""Resampling that keeps each subject's rows together."""
