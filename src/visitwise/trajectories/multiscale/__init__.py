"""`MultiScale`: markers of any kind, by their normal scores."""
