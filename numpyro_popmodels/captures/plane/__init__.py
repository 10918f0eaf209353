"""Spatial capture-recapture on the plane: detections at traps, the habitat mask, and the sum over activity centres."""
