"""`MultiScale`'s filter, which matches moments, and its fit."""
