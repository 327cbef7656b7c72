"""Defaults and checks of every setting. Nothing here imports torch, so a mistake is refused at once."""
