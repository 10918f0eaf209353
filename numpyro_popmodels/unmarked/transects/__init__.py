"""Distance sampling, from lines or points."""
