"""The packaged configs, read without Hydra so that Python calls share the command's defaults."""

from copy import deepcopy
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import yaml

from mortnet.settings.rules import refuse_unknown

# Found and not imported, since importing it imports Hydra.
FOLDER = Path(str(getattr(find_spec("mortnet.conf"), "origin", ""))).parent


@cache
def names(group: str) -> tuple[str, ...]:
    """Return the names of a group's configs, such as the experiments."""
    return tuple(sorted(path.stem for path in (FOLDER / group).glob("*.yaml")))


def main_config() -> dict[str, Any]:
    return deepcopy(_read("config.yaml"))


def default_choice(group: str) -> str:
    """Return the config of a group that applies when none is named."""
    return next(
        entry[group]
        for entry in _read("config.yaml")["defaults"]
        if isinstance(entry, dict) and group in entry
    )


def group_config(group: str, name: str) -> dict[str, Any]:
    """Return one config of a group, as its file has it."""
    refuse_unknown(group, [name], names(group))
    return deepcopy(_read(f"{group}/{name}.yaml"))


@cache
def _read(path: str) -> dict[str, Any]:
    return yaml.safe_load((FOLDER / path).read_text(encoding="utf-8"))
