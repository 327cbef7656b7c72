"""From fitted models to projections: point forecasts, simulated paths and intervals."""
