"""What a model function calls: sites, latent paths, observations and summed totals."""
