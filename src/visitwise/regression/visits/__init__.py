"""The model of when subjects come, and the regressors that weight by it."""
