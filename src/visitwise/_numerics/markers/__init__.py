"""Kalman filters and likelihoods of the marker processes."""
