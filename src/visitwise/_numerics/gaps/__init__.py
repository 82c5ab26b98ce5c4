"""Gap times between recurrent events."""
