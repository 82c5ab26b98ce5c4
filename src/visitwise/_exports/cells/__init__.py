"""Cells as numbers, labels, ids and event codes."""
