"""Bundled cohorts and simulators with a known truth."""
