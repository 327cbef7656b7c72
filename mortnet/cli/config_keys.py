"""Hydra lets +key add and ~key remove anything; a key that nothing reads is a mistake."""

import re
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from mortnet.core.registry import model_names, model_spec
from mortnet.errors import MortnetError
from mortnet.settings import catalogue
from mortnet.settings.rules import refuse_unknown

_GROUPS = ("model", "cv", "search")


def check_group(group: str, config: object) -> None:
    _compare(f"{group}.", config, catalogue.main_config()[group])


def check_keys(config: object) -> None:
    own = {key: value for key, value in catalogue.main_config().items() if key not in ("defaults", "hydra")}
    checked = _compare("", config, own | dict.fromkeys(_GROUPS))
    for key, value in own.items():
        if isinstance(value, dict):
            # Lightning's Trainer takes any further keys of its group, and the reference those of the data.
            given = checked[key] if isinstance(checked[key], dict) else {}
            like = own["base_table"] if given.get("year") is not None else own["data"]
            if key == "reference":
                if "year" not in given and (
                    of_table := given.keys() & own["base_table"].keys() - like.keys()
                ):
                    raise MortnetError(
                        f"reference.{min(of_table)} is for a standard table; give its reference.year"
                    )
                known = (f"{key}.{name}" for name in {**like, "year": None})
                refuse_unknown("key", (f"{key}.{name}" for name in given), known)
            more = {
                "trainer": given,
                "reference": dict.fromkeys(given.keys() & {*like, "year"} - {"files", "date_order"}),
            }
            _compare(f"{key}.", checked[key], more.get(key, {}) | value)


def likely_key(typed: str, words: Sequence[str]) -> str | None:
    """Return the key that was meant by a misspelt one, or by one that lacks its group or has the wrong
    one."""
    chosen = {key: value for key, _, value in (word.partition("=") for word in words)}
    config = {
        key: value for key, value in catalogue.main_config().items() if key not in ("defaults", "hydra")
    }
    known = [*_keys(config), *_GROUPS, "experiment", "cluster"]
    known += [f"reference.{key}" for key in config["data"] if typed.startswith("ref")]
    for group in ("cv", "search"):
        name = (
            chosen.get(group)
            if chosen.get(group) in catalogue.names(group)
            else catalogue.default_choice(group)
        )
        known += _keys(catalogue.group_config(group, str(name)), f"{group}.")
    if (model := chosen.get("model", catalogue.default_choice("model"))) in model_names():
        known += [f"model.{setting}" for setting in model_spec(model).defaults]
    if free := re.fullmatch(r"(?:(\w+)\.)?(\w+)(\..+)", typed):
        for name in get_close_matches(free[2], ("where", "labels"), n=1, cutoff=0.75):
            with_files = [key.removesuffix(".where") for key in known if key.endswith(".where")]
            groups = get_close_matches(free[1] or "", with_files, n=1, cutoff=0.7)
            return f"{groups[0] if groups else 'data'}.{name}{free[3]}"
    group, _, last = typed.lower().rpartition(".")
    if group.startswith("model.grid"):
        return None

    def closest(keys: Sequence[str], cutoff: float) -> list[str]:
        """Compare keys by their last parts, as a long group would make any two look alike."""
        ends = get_close_matches(last, [key.rpartition(".")[2] for key in keys], n=1, cutoff=cutoff)
        return [key for key in keys if key.rpartition(".")[2] in ends]

    groups = get_close_matches(group, list({key.rpartition(".")[0] for key in known}), n=1, cutoff=0.7)
    beside = [key for key in known if key.rpartition(".")[0] in groups]
    # A setting that the chosen model lacks is not another group's key.
    elsewhere = [] if group == "model" else sorted(known, key=lambda key: not key.startswith("data."))
    found = (
        closest(beside, 0.75)
        or closest(elsewhere, 0.85)
        or get_close_matches(typed.replace("_", "."), known, n=1, cutoff=0.9)
    )
    return found[0] if found and found[0] != typed else None


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield from _keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def _compare(prefix: str, config: object, defaults: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(config, dict):
        raise MortnetError(f"{prefix[:-1]} is a group of keys, such as {prefix}{next(iter(defaults))}=...")
    refuse_unknown("key", (f"{prefix}{key}" for key in config), (prefix + key for key in defaults))
    if removed := [key for key in defaults if key not in config]:
        raise MortnetError(f"the key {prefix}{removed[0]} cannot be removed")
    return config
