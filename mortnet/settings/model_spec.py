"""A model's config: its class, its defaults, the values it accepts and its grid."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from mortnet.errors import MortnetError, quote
from mortnet.settings.catalogue import group_config, names
from mortnet.settings.rules import Rule, refuse_unknown

#: The keys of a model's config that are not settings.
RESERVED = ("_target_", "name", "grid", "accepts", "needs", "per_horizon")

_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?"
_LOG_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER}):(\d{{1,4}})")


@dataclass(frozen=True)
class ModelSpec:
    name: str
    target: str
    defaults: Mapping[str, Any]
    rules: Mapping[str, Rule]
    grid: Mapping[str, Any]
    #: What the data must have beyond rates: `counts`, a `closed_age`, a size that leaves room for
    #: `kept_forecasts` up to the longest horizon, or `later_years` to be validated on, which blocks are not.
    needs: tuple[str, ...]
    #: The penalty that takes a list, with a value for each step of the forecast.
    per_horizon: str | None

    def check(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        refuse_unknown(f"{self.name} setting", settings, self.defaults)
        return {key: self.rules[key].check(f"model.{key}", value) for key, value in settings.items()}

    def axes(self, changes: Mapping[str, Any], fixed: Iterable[str]) -> dict[str, list[Any]]:
        """The values to search: the model's grid less the `fixed` settings, then the `changes`."""
        if not isinstance(changes, Mapping):
            raise MortnetError(f"the grid must map settings to lists of values, not {quote(changes)}")
        held = set(fixed)
        grid = {key: values for key, values in self.grid.items() if key not in held} | dict(changes)
        if tables := [key for key in grid if key in self.rules and self.rules[key].cells]:
            raise MortnetError(f"model.{tables[0]} is a table, and cannot be an axis of the grid")
        axes = {
            key: list(dict.fromkeys(self.check({key: value})[key] for value in _expand(key, values)))
            for key, values in grid.items()
        }
        if any(isinstance(value, tuple) for value in axes.get(str(self.per_horizon), ())):
            raise MortnetError(f"the grid of {self.per_horizon} takes single numbers")
        return axes


def _expand(key: str, values: Any) -> list[Any]:
    if isinstance(values, str) and (match := _LOG_RANGE.fullmatch(values)):
        first, last, count = float(match[1]), float(match[2]), int(match[3])
        if min(first, last, count) <= 0:
            raise MortnetError(f"the grid of {key} is on the log scale, so {values} needs positive numbers")
        return np.geomspace(first, last, count).tolist()
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise MortnetError(f"the grid of {key} is empty")
    return listed


@cache
def model_spec(name: str) -> ModelSpec:
    config = group_config("model", name)
    rules = {key: Rule(**rule) for key, rule in config["accepts"].items()}
    # A model that is made of others may name any of them but itself.
    others = [other for other in names("model") if other != name]
    rules |= {
        key: replace(rule, models=(*rule.models, *others)) for key, rule in rules.items() if rule.models
    }
    return ModelSpec(
        name=config["name"],
        target=config["_target_"],
        defaults={key: rules[key].check(key, value) for key, value in config.items() if key not in RESERVED},
        rules=rules,
        grid=config["grid"],
        needs=tuple(config.get("needs", ())),
        per_horizon=config.get("per_horizon"),
    )
