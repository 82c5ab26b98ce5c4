"""Proportional hazards: the partial likelihood, its risk sets, and the risks that follow."""
