"""Dynamic survival predictors."""
