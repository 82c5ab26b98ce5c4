"""Scores and checks of dynamic risk predictions."""
