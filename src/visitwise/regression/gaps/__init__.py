"""Regression for the gaps between recurrent events."""
