"""Plain tensor functions with a leading batch axis. They know nothing of mortality data."""
