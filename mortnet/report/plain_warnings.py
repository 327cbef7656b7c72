"""Warnings for a reader who will never run the command, and so without its keys."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from mortnet.report.words import capitalised, in_plain_words
from mortnet.settings.catalogue import main_config

# A model's keys are its own, so any name after these is one, unless it is a file's ending.
_OPEN_GROUPS = r"(?:model|cv|search|trainer|reference)\.(?!(?:ckpt|csv|tsv|txt|xlsx?|ods|zip|xml|yaml)\b)\w+"
_VALUE = r"=(?:\[[^\]]*\]|\{[^}]*\}|[^\s,;)]+)"
_PHRASES = {"kannisto=true": "Kannisto's law"}


def plain_warnings(warnings: Iterable[str], names: Iterable[str]) -> list[str]:
    """As sentences, with plain words for these `names` of a model and its parts."""
    names = [*names]
    sentences = (in_plain_words(without_keys(warning), names) for warning in warnings)
    # A file's name or a user's label keeps its case.
    return [
        *dict.fromkeys(f"{capitalised(text) if re.match('[a-z]+ ', text) else text}." for text in sentences)
    ]


def without_keys(text: str) -> str:
    """The advice on which key to set is left out, and a key that is part of the statement is put in words."""
    key = _key()
    (statement, *rest) = re.split(r"; (?![^()]*\))", re.sub(rf" \({_key().pattern}\)", "", text))
    text = "; ".join([statement, *(part for part in rest if not key.search(part))])
    others = ""
    if rest and key.search(rest[-1]) and (more := re.search(r" \(and similarly .*\)$", rest[-1])):
        others = more[0]
    return key.sub(_in_words, text) + others


def _in_words(found: re.Match[str]) -> str:
    key, _, value = found[0].partition("=")
    name = key.rpartition(".")[2].replace("_", " ")
    return _PHRASES.get(
        found[0],
        f"the setting \N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"
        + (f" at {value}" if value else ""),
    )


@cache
def _key() -> re.Pattern[str]:
    """One of a group, with or without a value; or any other with its value."""
    grouped = "|".join(re.escape(key) for key in _keys(main_config()) if "." in key)
    return re.compile(rf"(?<![\w./])(?:(?:{grouped}|{_OPEN_GROUPS})\b(?:{_VALUE})?|[a-z_]+{_VALUE})")


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        yield prefix + key
