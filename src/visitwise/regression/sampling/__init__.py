"""Regressors for rows or subjects that were sampled on their outcome."""
