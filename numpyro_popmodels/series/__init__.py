"""Many series from one file: fitting each, storing them, and setting them side by side."""
