"""Files and frames as tables of cells, and the report of what was changed in them."""
