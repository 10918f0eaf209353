"""From a model to its estimates: densities, chains, the sampler, maximum likelihood and users' own models."""
