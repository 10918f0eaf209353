"""Counts through time: exact, noisy, or implied by resightings; and the risk of extinction."""
