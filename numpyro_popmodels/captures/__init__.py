"""Capture-recapture: Jolly-Seber, its regional and spatial forms, and Cormack-Jolly-Seber."""
