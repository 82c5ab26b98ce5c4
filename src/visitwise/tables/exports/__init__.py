"""From a hospital's exports, as files or frames, to a visit table or a gap table."""
