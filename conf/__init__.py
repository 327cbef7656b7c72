"""The Hydra configs, installed as `mortnet.conf`. Every default of mortnet stands here."""
