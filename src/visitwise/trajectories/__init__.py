"""Marker processes and the model that fits them."""
