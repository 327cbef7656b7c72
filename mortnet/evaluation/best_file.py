"""`best.yaml`: the model and settings that a tuning chose."""

from collections.abc import Mapping
from typing import Any

import yaml

from mortnet.core.registry import model_spec
from mortnet.errors import MortnetError
from mortnet.files import FilePath, check_format, read_bytes, write_atomically

_FORMAT = "mortnet settings"
FORMAT_VERSION = 1


def write_best(path: FilePath, model: str, settings: Mapping[str, Any], cv: Mapping[str, Any]) -> None:
    content = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "model": model,
        "settings": dict(settings),
        "cv": dict(cv),
    }
    write_atomically(path, yaml.safe_dump(content, sort_keys=False).encode())


def read_best(path: FilePath) -> tuple[str, dict[str, Any]]:
    """Return the model's name and its checked settings."""
    try:
        content = yaml.safe_load(read_bytes(path))
    except yaml.YAMLError:
        content = None
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    name = content.get("model")
    settings = content.get("settings")
    if not isinstance(name, str) or not isinstance(settings, dict):
        raise MortnetError(f"{path} is damaged: it needs a model and its settings")
    try:
        return name, model_spec(name).check({key: _number(value) for key, value in settings.items()})
    except MortnetError as error:
        raise MortnetError(f"{path}: {error}") from error


def _number(value: Any) -> Any:
    """Return a value as a number if it is one, since YAML reads a hand-typed 1e-4 as text."""
    if isinstance(value, list):
        return [_number(item) for item in value]
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
