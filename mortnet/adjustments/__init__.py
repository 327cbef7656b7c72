"""What a fit adds to any model's log rates: shocks, and the ratio to a reference population."""
