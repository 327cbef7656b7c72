"""The contract between a model and the rest of mortnet, and the code that all models share."""
