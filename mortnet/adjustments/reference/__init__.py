"""A small experience against a reference population: alignment, and the ratio of the two."""
