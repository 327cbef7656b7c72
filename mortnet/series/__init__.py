"""Forecasts of an index over time."""
