"""Speed beside the peers, and accuracy on held-out years. Run by `scripts/benchmark`."""
