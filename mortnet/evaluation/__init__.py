"""Splits, scores, tuning and backtests."""
