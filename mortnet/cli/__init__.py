"""The `mortnet` command: a thin shell on the Python calls."""
