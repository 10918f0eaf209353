"""Mortality and abundance from catch and effort: one cohort depleted, or many followed through an age table."""
