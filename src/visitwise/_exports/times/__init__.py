"""Cells as dates, durations and times since an origin."""
