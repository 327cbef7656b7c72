"""Hydra's config group `model`, which follows from the models' settings."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.config_store import ConfigStore

from mortnet.core.registry import REGISTERED, built_in, model_names, model_spec, target
from mortnet.errors import MortnetError
from mortnet.settings.catalogue import default_choice


def store_models(words: Sequence[str] = ()) -> None:
    """Give Hydra a config for each model.

    A package's model imports torch, so it is loaded only if the command's `words` may ask for it.
    """
    named = set(re.findall(r"[\w-]+", " ".join(words)))
    own_configs = bool(named & {"--config-dir", "-cd", "--config-path", "-cp"})
    for name in model_names():
        if name in built_in() or name in REGISTERED or name in named or own_configs:
            try:
                ConfigStore.instance().store(name, model_config(name), group="model", provider="mortnet")
            except MortnetError:
                # A broken package stops only the commands that name its model.
                if name in named:
                    raise


def model_config(name: str) -> dict[str, Any]:
    spec = model_spec(name)
    config = {"_target_": target(name), "name": name, **spec.defaults, "grid": spec.grid}
    if spec.cv_schemes[0] != default_choice("cv"):
        config["defaults"] = ["_self_", {"override /cv@_global_.cv": spec.cv_schemes[0]}]
    return _with_lists(config)


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(part) for key, part in value.items()}
    return [_with_lists(part) for part in value] if isinstance(value, list | tuple | range) else value
