"""Priors, the compiled sampler, results and diagnostics. Nothing here knows a particular model.

Modules that describe a fit (`priors`, `parameters`, `binding`, `record`) do not import JAX, so that bad
input is refused at once. Modules that run one (`driver`, `sampler`) do not import NumPyro, which is needed
only when a program is missing from the cache.
"""
