"""What the models with latent states share: one forward algorithm, and the layout, checks and words around it."""
