"""The fitted record that every predictor keeps, and the route from a table to its risks."""
