"""The processes whose markers are normal as they are."""
