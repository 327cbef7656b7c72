"""Life tables, as differentiable tensor functions."""
