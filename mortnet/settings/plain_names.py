"""What the report calls a model, a member or a factor. Nothing here imports torch."""

from functools import cache
from importlib import import_module
from importlib.resources import files

_SHARED = {
    "level": "level of the log rates",
    "age": "sensitivity of each age",
    "year": "index over the years",
    "cohort": "effect of the year of birth",
    "cause": "sensitivity of each cause",
}


def plain_name(name: str) -> str:
    """Return a name as the `PLAIN_NAMES` of a family have it, or else with spaces for underscores."""
    return _stated().get(name, name.replace("_", " "))


@cache
def _stated() -> dict[str, str]:
    names = dict(_SHARED)
    for family in files("mortnet.models").iterdir():
        if family.is_dir() and (family / "settings.py").is_file():
            names |= getattr(import_module(f"mortnet.models.{family.name}.settings"), "PLAIN_NAMES", {})
    return names
