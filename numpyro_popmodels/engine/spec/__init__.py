"""What a model declares: its data, options, parameters and priors. No JAX."""
