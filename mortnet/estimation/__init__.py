"""From a panel of populations to its fitted models, and the checkpoints that save them."""
