"""The keys of a run that move its values, and that a later run from its checkpoint must give again."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import Any

from mortnet.notices import Notice
from mortnet.settings.catalogue import main_config

_OF_VALUES = (
    *(f"base_table.{key}" for key in main_config()["base_table"]),
    *("kannisto", "life_table.infant", "jump_off", "interval", "calibrate"),
)
# A fit keeps these, so only a run from a checkpoint has them as its own.
_OF_FITS = (
    "shock.preset",
    "shock.half_life",
    "shock.lasting",
    "shock.frequency",
    "shock.size",
    "covariates.path",
)


@dataclass(frozen=True)
class RunKeys:
    #: The values that are not the default, as they would be typed.
    changed: Mapping[str, str]
    #: The keys that the user has given, with whatever value.
    given: tuple[str, ...]

    @classmethod
    def of(cls, config: Mapping[str, Any], defaults: Mapping[str, Any], typed: set[str]) -> "RunKeys":
        keys = _OF_VALUES if config["checkpoint"] is None else (*_OF_VALUES, *_OF_FITS)
        changed = {
            key: _as_typed(_value(config, key))
            for key in keys
            if _value(config, key) != _value(defaults, key)
        }
        given = {*typed, *changed}
        # Whoever gives one key of a base table, or of the shock, has thought of the rest.
        groups = {key.partition(".")[0] for key in given} & {"base_table", "shock"}
        return cls(changed, tuple(key for key in keys if key in given or key.partition(".")[0] in groups))

    def lacking_warnings(self, earlier: Mapping[str, str], checkpoint: str) -> list[Notice]:
        """Warn of the keys that the run which wrote this checkpoint had, and that this run leaves out."""
        lacking = [f"{key}={value}" for key, value in earlier.items() if key not in self.given]
        if not lacking:
            return []
        ending = "which this one lacks, so the values here differ from that run's"
        text = f"the run that wrote {checkpoint} had {' '.join(lacking)}, {ending}"
        plain = f"the run that wrote {checkpoint} had further settings, {ending}"
        return [Notice("run_keys", text, "give those keys again to get the same", plain=plain)]


def _value(config: Mapping[str, Any], key: str) -> Any:
    return reduce(getitem, key.split("."), config)


def _as_typed(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{item}" for key, item in value.items() if item is not None) + "}"
    return str(value).lower() if isinstance(value, bool) else str(value)
