"""Pictures of estimators and scores."""
