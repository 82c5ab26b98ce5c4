"""From a hospital's exports, as pandas read them, to a visit table."""
