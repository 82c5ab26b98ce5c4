"""The pairwise likelihood."""
