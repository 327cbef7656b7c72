"""What values a setting accepts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from typing import Any

from mortnet.errors import MortnetError, quote


@dataclass(frozen=True)
class Rule:
    """A whole number or a number within limits (both included), or one of some words."""

    integer: Sequence[int] | None = None
    number: Sequence[float] | None = None
    words: Sequence[str] = ()

    def check(self, name: str, value: Any) -> Any:
        """The value as a plain int, float or str."""
        if isinstance(value, str) and value in self.words:
            return str(value)
        if isinstance(value, Real) and not isinstance(value, bool):
            size: Any = value
            if self.integer and self.integer[0] <= size <= self.integer[1] and size == int(size):
                return int(size)
            if self.number and self.number[0] <= size <= self.number[1]:
                return float(size)
        choices = [*self.words]
        if self.integer:
            choices.insert(0, f"a whole number from {self.integer[0]} to {self.integer[1]}")
        if self.number:
            choices.insert(0, f"a number from {self.number[0]:g} to {self.number[1]:g}")
        raise MortnetError(f"{name} must be {' or '.join(choices)}, not {quote(value)}")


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
