"""`site-counts --structure loglinear`: an effect for each site and each year, for monitoring schemes."""
