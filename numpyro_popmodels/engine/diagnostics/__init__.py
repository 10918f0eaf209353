"""Whether to trust a fit: convergence, LOO and DIC, and the diagnostics of R's coda."""
