"""The models of repeated visits to sites: `occupancy` and `n-mixture`."""
