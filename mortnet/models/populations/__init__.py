"""Models that fit several populations around a trend that they share."""
