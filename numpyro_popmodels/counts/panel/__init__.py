"""Counts at many sites: their paths as a linear Gaussian chain, and how a fit of them is scored, checked and told."""
