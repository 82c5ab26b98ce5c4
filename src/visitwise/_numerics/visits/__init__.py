"""Weights and estimating equations for informative visits."""
