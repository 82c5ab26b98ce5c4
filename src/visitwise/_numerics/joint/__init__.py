"""The joint likelihood of markers on straight lines and of events."""
