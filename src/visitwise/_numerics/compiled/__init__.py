"""How loops are compiled, and the small functions that they share."""
