"""What values a setting accepts."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from mortnet.errors import MortnetError, listing, quote
from mortnet.settings.kinds import is_list


@dataclass(frozen=True)
class Rule:
    """The kinds of value that a setting accepts. Limits include both ends."""

    integer: Sequence[int] | None = None
    number: Sequence[float] | None = None
    words: Sequence[Any] = ()
    flag: bool = False
    text: bool = False
    optional: bool = False
    #: The least and the greatest length of a list of such integers or numbers.
    count: Sequence[int] | None = None
    #: Whether a single number will do too, if the list may be that short.
    lone: bool = True

    def check(self, name: str, value: Any) -> Any:
        """Check a value, and return it in plain types, with a tuple for a list."""
        if isinstance(value, str) and (self.text or value in self.words):
            return str(value)
        if (self.flag and isinstance(value, bool)) or (self.optional and value is None):
            return value
        if type(value) is int and value in self.words:
            return value
        if self.count and is_list(value):
            items = tuple(map(self._number, value))
            if None not in items and self.count[0] <= len(items) <= self.count[1]:
                return items
        elif (not self.count or self.count[0] <= 1) and (number := self._number(value)) is not None:
            return number if self.lone else (number,)
        raise MortnetError(f"{name} must be {self}, not {quote(value)}")

    def _number(self, value: Any) -> float | None:
        if isinstance(value, Real) and not isinstance(value, bool):
            size: Any = value
            if self.integer and self.integer[0] <= size <= self.integer[1] and size == int(size):
                return int(size)
            if self.number and self.number[0] <= size <= self.number[1]:
                return float(size)
        return None

    def __str__(self) -> str:
        choices = []
        for kind, limits, style in (("a number", self.number, "g"), ("a whole number", self.integer, "")):
            if limits:
                bounded = limits[1] < sys.maxsize or limits[0] > -sys.maxsize
                choices.append(f"{kind} from {limits[0]:{style}} to {limits[1]:{style}}" if bounded else kind)
        if self.count and self.count[0] > 1:
            choices = [f"a list of {self.count[0]}, each {choices[0]}"]
        elif self.count:
            choices.append(f"a list of up to {self.count[1]} of them")
        others = {"true or false": self.flag, "text": self.text, "null": self.optional}
        return " or ".join([*choices, *map(str, self.words), *(words for words in others if others[words])])


def check_flag(name: str, value: object) -> bool | None:
    if value is None or isinstance(value, bool):
        return value
    raise MortnetError(f"{name} must be true or false, not {quote(value)}")


def unknown(kind: str, name: object, known: Iterable[str], *, briefly: bool = False) -> MortnetError:
    """Return the error for an unknown name. It suggests a close match, or else lists the known names."""
    names = list(known)
    close = get_close_matches(str(name), names, n=1, cutoff=0.75)
    choice = listing([quote(each) for each in names]) if briefly else ", ".join(names)
    advice = f"did you mean {close[0]}?" if close else f"choose from {choice}"
    return MortnetError(f"unknown {kind} {quote(name)}; {advice}")


def refuse_unknown(kind: str, names: Iterable[object], known: Iterable[str]) -> None:
    allowed = list(known)
    for name in names:
        if name not in allowed:
            raise unknown(kind, name, allowed)
