"""The packaged configs, read without Hydra so that Python calls share the command's defaults."""

from copy import deepcopy
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from mortnet.settings.rules import refuse_unknown


@cache
def names(group: str) -> tuple[str, ...]:
    """The configs of a group, such as the names of the models."""
    entries = files("mortnet.conf").joinpath(group).iterdir()
    return tuple(
        sorted(entry.name.removesuffix(".yaml") for entry in entries if entry.name.endswith(".yaml"))
    )


def main_config() -> dict[str, Any]:
    return deepcopy(_read("config.yaml"))


def default_choice(group: str, model: str | None = None) -> str:
    """The config of a group that applies when none is named, to this model or in general."""
    own = [] if model is None else _read(f"model/{model}.yaml").get("defaults", [])
    return next(
        entry[key]
        for entry in [*own, *main_config()["defaults"]]
        for key in (group, f"override /{group}@_global_.{group}")
        if isinstance(entry, dict) and key in entry
    )


def group_config(group: str, name: str) -> dict[str, Any]:
    """One config of a group, on top of those of the same group that its `defaults` list names."""
    refuse_unknown(group, [name], names(group))
    own = deepcopy(_read(f"{group}/{name}.yaml"))
    listed = own.pop("defaults", [])
    parents = [group_config(group, parent) for parent in listed if parent in names(group)]
    merged: dict[str, Any] = {}
    for layer in [*parents, own]:
        for key, value in layer.items():
            merged[key] = (merged.get(key) or {}) | value if isinstance(value, dict) else value
    return merged


@cache
def _read(path: str) -> dict[str, Any]:
    return yaml.safe_load(files("mortnet.conf").joinpath(path).read_text(encoding="utf-8"))
