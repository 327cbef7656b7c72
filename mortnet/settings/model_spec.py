"""A model as its name and its `Settings` describe it. Nothing here imports torch."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache, cached_property, partial
from typing import Any, cast, get_type_hints

import numpy as np

from mortnet.errors import MortnetError, quote
from mortnet.settings.declaration import Role, checked_by_rule, plain_value, rule_for
from mortnet.settings.rules import Rule, refuse_unknown

#: The keys of a model's config that are not settings. The last three stand in older configs, and do nothing.
RESERVED = ("_target_", "name", "grid", "accepts", "needs", "per_horizon")

_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?"
_LOG_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER}):(\d{{1,4}})")


@dataclass(frozen=True)
class Declared:
    """One setting, as `setting` describes it."""

    annotation: Any
    default: Any
    check: Callable[[str, Any], Any]
    #: The rule of its type, or None if the setting has a check of its own.
    rule: Rule | None = None
    help: str = ""
    grid: Any = ()
    roles: Iterable[Role] = ()
    #: Whether the setting can be any number in a range, so that a fit may have a gradient in it.
    is_continuous: bool = False


@dataclass(frozen=True)
class ModelSpec:
    name: str
    settings_type: type[Any]

    @cached_property
    def declared(self) -> Mapping[str, Declared]:
        return _declared(cast(type, self.settings_type))

    @property
    def defaults(self) -> dict[str, Any]:
        return {key: each.default for key, each in self.declared.items()}

    @property
    def grid(self) -> dict[str, Any]:
        axes = {key: each.grid for key, each in self.declared.items() if len(each.grid)}
        return {key: values if isinstance(values, str) else list(values) for key, values in axes.items()}

    @property
    def cv_schemes(self) -> tuple[str, ...]:
        """The cross-validation schemes by which the model can be tuned, beginning with its default."""
        return getattr(self.settings_type, "cv_schemes", ("rolling_origin", "block"))

    @property
    def needs_several(self) -> bool:
        """Whether the model has no meaning for one population."""
        return getattr(self.settings_type, "needs_several", False)

    @property
    def per_horizon(self) -> str | None:
        return next(iter(self.having("per_horizon")), None)

    def having(self, role: Role) -> list[str]:
        return [key for key, each in self.declared.items() if role in each.roles]

    def check(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        if settings and not self.declared:
            raise MortnetError(f"{self.name} has no settings, and was given {quote(next(iter(settings)))}")
        refuse_unknown(f"{self.name} setting", settings, self.declared)
        return {key: self.declared[key].check(f"model.{key}", value) for key, value in settings.items()}

    def values(self, checked: Mapping[str, Any]) -> dict[str, Any]:
        """Return the value of every setting: the given ones, those that they imply, and the defaults."""
        implied = self.settings_type.implied(checked) if hasattr(self.settings_type, "implied") else {}
        return {**self.defaults, **implied, **checked}

    def make(self, checked: Mapping[str, Any]) -> Any:
        """Return the model's `Settings`, with the defaults for those that are not given."""
        return self.settings_type(**self.values(checked))

    def help(self) -> list[str]:
        """Return a line of help for each setting."""
        lines = []
        for key, each in self.declared.items():
            takes = [f"Takes {each.rule}."] if each.rule else []
            lines.append(
                " ".join(filter(None, [f"{key}:", each.help, *takes, f"Default: {each.default!r}."]))
            )
        return lines

    def axes(self, changes: Mapping[str, Any], fixed: Iterable[str]) -> dict[str, list[Any]]:
        """Return the values to search: the model's grid less the `fixed` settings, then the `changes`."""
        if not isinstance(changes, Mapping):
            raise MortnetError(f"the grid must map settings to lists of values, not {quote(changes)}")
        held = set(fixed)
        grid = {key: values for key, values in self.grid.items() if key not in held} | dict(changes)
        if tables := [key for key in grid if key in self.having("table")]:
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
        first = float(match[1])
        last = float(match[2])
        count = int(match[3])
        if min(first, last, count) <= 0:
            raise MortnetError(f"the grid of {key} is on the log scale, so {values} needs positive numbers")
        return np.geomspace(first, last, count).tolist()
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise MortnetError(f"the grid of {key} is empty")
    return listed


@cache
def _declared(settings: type) -> dict[str, Declared]:
    types = get_type_hints(settings)
    found = {}
    if "__dataclass_fields__" not in vars(settings) and vars(settings).keys() & types:
        raise MortnetError(f"{settings.__qualname__} must be decorated with @dataclass(frozen=True)")
    for own in fields(settings) if is_dataclass(settings) else ():
        key = own.name
        about = dict[str, Any]()
        if key in (*RESERVED, "defaults", "label"):
            raise MortnetError(f"{settings.__qualname__} cannot have a setting called {key}")
        if own.default is MISSING:
            raise MortnetError(f"the setting {key} of {settings.__qualname__} needs a default")
        for base in reversed(settings.__mro__):
            if inherited := vars(base).get("__dataclass_fields__", {}).get(key):
                about |= inherited.metadata
        if "check" not in about:
            rule = rule_for(types[key], about.get("range"), about.get("longest"))
            about |= {"rule": rule, "check": partial(checked_by_rule, rule) if rule else plain_value}
        kept = {part: about[part] for part in ("check", "rule", "help", "grid", "roles") if part in about}
        is_continuous = about["rule"].number is not None if about.get("rule") else "range" in about
        default = about["check"](f"the default of {key}", own.default)
        found[key] = Declared(types[key], default, is_continuous=is_continuous, **kept)
    return found
