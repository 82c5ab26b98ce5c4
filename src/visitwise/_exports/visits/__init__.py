"""`make_visit_table`: results and a patient list, as one row for each visit."""
