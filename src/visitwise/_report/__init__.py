"""The validation report: fits, tables and a page, made of the public scores and displays."""
