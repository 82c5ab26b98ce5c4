"""Sums over risk sets of terms that change between visits."""
