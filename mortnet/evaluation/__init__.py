"""Splits, scores and tuning."""
