"""States and recurrent events: their paths, their rates, and the scores of predictions."""
