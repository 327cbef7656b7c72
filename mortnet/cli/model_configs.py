"""Hydra's config group `model`, which follows from the models' settings."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.config_store import ConfigStore

from mortnet.core.registry import REGISTERED, built_in, model_names, model_spec, target
from mortnet.errors import MortnetError
from mortnet.settings.catalogue import default_choice

# The last config that Hydra was given for each model.
_STORED: dict[str, dict[str, Any]] = {}


def store_models(words: Sequence[str] = (), *, only_named: bool = False) -> None:
    """Give Hydra a config for each model, unless it has that config already.

    A package's model imports torch, so it is loaded only if the command's `words` may ask for it. With
    `only_named` so are the built-in models, since Hydra copies all its configs whenever it composes one.
    """
    named = {default_choice("model"), *re.findall(r"[\w-]+", " ".join(words))}
    own_configs = bool(named & {"--config-dir", "-cd", "--config-path", "-cp"})
    # A flag, an experiment or Hydra's own settings may ask for a model that no word names.
    indirect = any(word.startswith("-") or word in ("experiment", "hydra") for word in named)
    only_named = only_named and not indirect
    usual = () if only_named else (*built_in(), *REGISTERED)
    for name in model_names():
        if name in usual or name in named or own_configs:
            try:
                config = model_config(name)
            except MortnetError:
                # A broken package stops only the commands that name its model.
                if name in named:
                    raise
                continue
            if _STORED.get(name) != config:
                ConfigStore.instance().store(name, config, group="model", provider="mortnet")
                _STORED[name] = config


def store_usual_models() -> None:
    """Store the configs for a program that composes them itself, unless the command has stored its own."""
    if not _STORED:
        store_models()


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
