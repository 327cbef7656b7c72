"""What users hold, a fit and its forecasts, and all that these have in common across models."""
