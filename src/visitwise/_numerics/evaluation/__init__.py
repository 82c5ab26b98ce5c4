"""Scores and calibration of predicted risks, with censoring weights."""
