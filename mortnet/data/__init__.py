"""The labelled container, its readers and a simulator. Nothing here imports torch."""
