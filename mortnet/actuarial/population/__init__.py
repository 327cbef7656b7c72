"""Population projections on the paths of a forecast."""
