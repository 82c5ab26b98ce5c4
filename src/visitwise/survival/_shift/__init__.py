"""What a model keeps of its training table, and how a new table is compared with it."""
