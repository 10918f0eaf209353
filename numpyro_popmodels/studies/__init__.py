"""Simulation studies: designs, the runner, the store of results, and measures of performance."""
