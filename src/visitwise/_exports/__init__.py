"""`make_visit_table` and `make_gap_table`: from exports as people save them to the estimators' input."""
