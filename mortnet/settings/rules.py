"""What values a setting accepts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from mortnet.errors import MortnetError, quote
from mortnet.settings.cell_values import check_cell_values
from mortnet.settings.kinds import is_list
from mortnet.settings.terms import check_term, check_terms


@dataclass(frozen=True)
class Rule:
    """A value must be of one of the kinds that are given. Limits include both ends."""

    integer: Sequence[int] | None = None
    number: Sequence[float] | None = None
    words: Sequence[str] = ()
    flag: bool = False
    #: A list of that many integers or numbers; a single one will do too if the list may be that short.
    count: Sequence[int] | None = None
    #: Age functions: `one`, a list of `any`, or a list of `fixed` ones.
    terms: str | None = None
    #: A table of cells with values in these limits, or nothing.
    cells: Sequence[float] | None = None
    #: A list of different names, from these.
    models: Sequence[str] = ()

    def check(self, name: str, value: Any) -> Any:
        """The value in plain types, with a tuple for a list."""
        if isinstance(value, str) and value in self.words:
            return str(value)
        if self.flag and isinstance(value, bool):
            return value
        if self.cells:
            return check_cell_values(name, value, self.cells)
        if self.models:
            return self._names(name, value)
        if self.terms:
            one = self.terms == "one"
            return check_term(name, value) if one else check_terms(name, value, free=self.terms == "any")
        if self.count and is_list(value):
            items = tuple(map(self._number, value))
            if None not in items and self.count[0] <= len(items) <= self.count[1]:
                return items
        elif (not self.count or self.count[0] == 1) and (number := self._number(value)) is not None:
            return number
        raise MortnetError(f"{name} must be {' or '.join(self._choices())}, not {quote(value)}")

    def _names(self, name: str, value: Any) -> tuple[str, ...]:
        listed = tuple(value) if is_list(value) else (value,)
        if not listed or not all(isinstance(item, str) for item in listed) or len(set(listed)) < len(listed):
            raise MortnetError(f"{name} must be a list of different models' names, not {quote(value)}")
        refuse_unknown("member", listed, self.models)
        return listed

    def _number(self, value: Any) -> float | None:
        if isinstance(value, Real) and not isinstance(value, bool):
            size: Any = value
            if self.integer and self.integer[0] <= size <= self.integer[1] and size == int(size):
                return int(size)
            if self.number and self.number[0] <= size <= self.number[1]:
                return float(size)
        return None

    def _choices(self) -> list[str]:
        choices = [f"a number from {self.number[0]:g} to {self.number[1]:g}"] if self.number else []
        if self.integer:
            choices.append(f"a whole number from {self.integer[0]} to {self.integer[1]}")
        if self.count and self.count[0] > 1:
            choices = [f"a list of {self.count[0]}, each {choices[0]}"]
        elif self.count:
            choices.append(f"a list of up to {self.count[1]} of them")
        return [*choices, *self.words, *(("true", "false") if self.flag else ())]


def check_flag(name: str, value: object) -> bool | None:
    if value is None or isinstance(value, bool):
        return value
    raise MortnetError(f"{name} must be true or false, not {quote(value)}")


def unknown(kind: str, name: object, known: Iterable[str]) -> MortnetError:
    """The error for a name that does not exist, with the likely one or else all of them."""
    names = list(known)
    close = get_close_matches(str(name), names, n=1, cutoff=0.75)
    advice = f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"
    return MortnetError(f"unknown {kind} {quote(name)}; {advice}")


def refuse_unknown(kind: str, names: Iterable[object], known: Iterable[str]) -> None:
    allowed = list(known)
    for name in names:
        if name not in allowed:
            raise unknown(kind, name, allowed)
