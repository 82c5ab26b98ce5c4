"""From a user's frame to checked, sorted arrays; formulas; and the wording of messages."""
