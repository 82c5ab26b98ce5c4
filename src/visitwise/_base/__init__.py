"""What all estimators share: input records, the results table and the solver's warnings."""
