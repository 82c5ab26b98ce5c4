"""scikit-learn estimators for people who are measured at irregular times."""
