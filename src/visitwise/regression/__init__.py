"""Regression that stays valid when visits or sampling depend on the outcome."""
