"""`make_gap_table`: recurrent events, as one row for each gap."""
