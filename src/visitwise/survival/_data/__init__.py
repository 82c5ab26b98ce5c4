"""The subjects, their histories at a landmark, and their time at risk."""
