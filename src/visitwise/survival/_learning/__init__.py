"""What the flexible learners share."""
