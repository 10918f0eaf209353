"""Priors, the compiled sampler, results and diagnostics. Nothing here knows a particular model."""
