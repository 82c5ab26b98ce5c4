"""Means and covariances of several outcomes."""
