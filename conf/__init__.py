"""The Hydra configs, installed as `mortnet.conf`. Those of the models follow from their `Settings`."""

from mortnet.cli.model_configs import store_usual_models

store_usual_models()
