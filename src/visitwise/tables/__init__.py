"""From a user's frame to checked, sorted arrays."""
