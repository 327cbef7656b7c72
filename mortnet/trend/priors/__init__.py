"""The constants of the trend filter: their names, their file, and the files that come with mortnet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from mortnet.errors import MortnetError, listing, quote
from mortnet.files import FilePath, check_format, read_bytes, write_atomically
from mortnet.settings.common import LONG_RUN_RATES
from mortnet.settings.declaration import setting
from mortnet.settings.kinds import is_finite, is_list
from mortnet.settings.rules import refuse_unknown

_FORMAT = "mortnet prior"
FORMAT_VERSION = 2
#: The files of this folder never change, since checkpoints name them.
SHIPPED = ("original", "learnt_1", "learnt_2")
ORIGINAL_PRIOR = SHIPPED[0]
USUAL_PRIOR = SHIPPED[-1]
KINDS = ("all_causes", "by_cause")

_SIZE = (1e-6, 1.0)
_LENGTH_SCALE = (1.0, 1000.0)
_SHARE = (0.001, 0.9)
_FACTOR = (0.01, 100.0)
_YEARS = (0.0, 150.0)
#: The range of each constant. docs/prior.md explains them. Saved settings hold their values in this order.
CONSTANTS = {
    "level.common": _SIZE,
    "level.smooth": _SIZE,
    "level.reach": _LENGTH_SCALE,
    "level.own": _SIZE,
    "level.young": _FACTOR,
    "cohort.smooth": _SIZE,
    "cohort.reach": _LENGTH_SCALE,
    "cohort.fading": _SHARE,
    "slope.common": _SIZE,
    "slope.smooth": _SIZE,
    "slope.reach": _LENGTH_SCALE,
    "slope.young": _FACTOR,
    "noise.smooth": _SIZE,
    "learning_rate": _SHARE,
    "break_size": (1.0, 100.0),
    "damping": _SHARE,
    "rise_damping": _SHARE,
    "improvement.child": _FACTOR,
    "improvement.young": _FACTOR,
    "cohort.common": (0.0, 1.0),
    "slope.old": _FACTOR,
    "fading.old": _FACTOR,
    "taper.end": (95.0, 130.0),
    "taper.start": (60.0, 90.0),
    "long_run": LONG_RUN_RATES,
    "long_run.exact": (0.0, 1.0),
    "cohort.ripple_years": _YEARS,
    "cohort.years": _YEARS,
    "main_weight": (1.0, 1000.0),
}
#: The constants that say what kind of forecast is wanted, which training therefore leaves as they are.
CHOSEN = ("taper.start", "long_run", "long_run.exact", "cohort.ripple_years", "cohort.years", "main_weight")
# The constants that format 2 added, at the values that give the forecasts of format 1.
_BEFORE_FORMAT_2 = {
    "cohort.common": 0.0,
    "slope.old": 1.0,
    "fading.old": 1.0,
    "taper.end": 110.0,
    "taper.start": 85.0,
    "long_run": 0.015,
    "long_run.exact": 0.0,
    "cohort.ripple_years": 0.0,
    "cohort.years": 0.0,
    "main_weight": 10.0,
}
# Forecasts hardly depend on these, so they are not learnt.
_FIXED = {"cohort.own": 0.002, "noise.reach": 55.0, "noise.own": 0.009, "birth_year": 0.015}
#: A prior as a setting: the name of a shipped one, or the values of the `CONSTANTS` for each kind of table.
PriorSetting = str | tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Prior:
    """The constants of the trend filter in `auto` and `local_trend`, as `mortnet.train_prior` learns them.

    Attributes:
        constants: The value of each constant by its name, for each of `all_causes` and `by_cause`.
        provenance: How the constants of each of those two kinds were learnt.
    """

    constants: Mapping[str, Mapping[str, float]]
    provenance: Mapping[str, Mapping[str, Any]]

    def __post_init__(self) -> None:
        # A program written for format 1 gives only the constants of that format.
        whole = {
            kind: {**given, **{name: value for name, value in _BEFORE_FORMAT_2.items() if name not in given}}
            for kind, given in self.constants.items()
        }
        object.__setattr__(self, "constants", whole)

    def save(self, path: FilePath) -> None:
        """Write the prior to a YAML file, which the setting `prior` accepts."""
        content: dict[str, Any] = {"format": _FORMAT, "format_version": FORMAT_VERSION}
        for kind in KINDS:
            content[kind] = {
                "provenance": dict(self.provenance[kind]),
                "constants": dict(self.constants[kind]),
            }
        write_atomically(
            path, yaml.safe_dump(content, sort_keys=False, allow_unicode=True, width=110).encode()
        )

    def _with_kind(self, kind: str, values: Mapping[str, float], provenance: Mapping[str, Any]) -> "Prior":
        """Return a copy with these constants and this provenance for one kind of table."""
        return replace(
            self, constants={**self.constants, kind: values}, provenance={**self.provenance, kind: provenance}
        )


def read_prior(path: FilePath) -> Prior:
    """Read a prior.yaml, and check its format and its constants."""
    try:
        content = yaml.safe_load(read_bytes(path))
    except (yaml.YAMLError, RecursionError) as error:
        raise MortnetError(f"{path} is not a {_FORMAT} file") from error
    check_format(content, _FORMAT, FORMAT_VERSION, path)
    for kind in KINDS:
        parts = content.get(kind)
        if not isinstance(parts, dict) or not all(
            isinstance(parts.get(key), dict) for key in ("constants", "provenance")
        ):
            raise MortnetError(f"{path} is damaged: it needs {kind}, with constants and provenance")
    added = _BEFORE_FORMAT_2 if content["format_version"] == 1 else {}
    return Prior(
        {kind: _checked(f"{path}: {kind}", added | content[kind]["constants"]) for kind in KINDS},
        {kind: content[kind]["provenance"] for kind in KINDS},
    )


def _checked(place: str, values: Mapping[Any, Any]) -> dict[str, float]:
    """Return the constants in their usual order, and refuse any that is unknown, absent or out of range."""
    refuse_unknown("constant", values, CONSTANTS)
    if absent := [name for name in CONSTANTS if name not in values]:
        raise MortnetError(f"{place} lacks {listing(absent)}")
    for name, (least, most) in CONSTANTS.items():
        if not (is_finite(values[name]) and least <= values[name] <= most):
            raise MortnetError(
                f"{place} has {name} at {quote(values[name])}, not a number from {least:g} to {most:g}"
            )
    return {name: float(values[name]) for name in CONSTANTS}


@cache
def _shipped(name: str) -> Prior:
    return read_prior(Path(__file__).with_name(f"{name}.yaml"))


def as_prior(name: str, value: Any) -> Prior:
    """Return the prior that a value stands for: a shipped prior's name, a file, or a `PriorSetting`."""
    if isinstance(value, Prior):
        return value
    if isinstance(value, str | PathLike):
        return _shipped(value) if value in SHIPPED else read_prior(value)
    counts = len(CONSTANTS), len(CONSTANTS) - len(_BEFORE_FORMAT_2)
    if (
        is_list(value)
        and len(value) == len(KINDS)
        and all(is_list(part) and len(part) in counts for part in value)
    ):
        values = [
            _checked(name, _BEFORE_FORMAT_2 | dict(zip(CONSTANTS, part, strict=False))) for part in value
        ]
        return Prior(dict(zip(KINDS, values, strict=True)), {kind: {} for kind in KINDS})
    raise MortnetError(f"{name} must be {', '.join(SHIPPED)} or the path of a prior.yaml, not {quote(value)}")


def check_prior(name: str, value: Any) -> PriorSetting:
    """Check the setting `prior`. A user's own prior becomes numbers, so that no saved fit needs its file."""
    if isinstance(value, str) and value in SHIPPED:
        return value
    prior = as_prior(name, value)
    return tuple(tuple(_checked(name, prior.constants[kind]).values()) for kind in KINDS)


def prior_setting() -> Any:
    """Declare the setting `prior`."""
    meaning = f"The constants of the trend filter: {', '.join(SHIPPED)}, or a prior.yaml of your own."
    return setting(USUAL_PRIOR, meaning, check=check_prior, roles=["file"])


def constants(prior: PriorSetting, *, by_cause: bool = False) -> Mapping[str, float]:
    """Return all the filter's constants for one kind of table, both learnt and fixed."""
    return with_fixed(as_prior("prior", prior).constants[KINDS[by_cause]])


def with_fixed(learnt: Mapping[str, Any]) -> dict[str, Any]:
    """Add the fixed constants to the learnt ones."""
    return {**_FIXED, **learnt}
