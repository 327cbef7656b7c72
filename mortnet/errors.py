"""How mortnet tells the user that something is wrong."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from mortnet.notices import Notice, as_notice

_MOST_LISTED = 8
_LONGEST_QUOTE = 60
_INNER_PACKAGES = ("mortnet", "functools", "torch")


class MortnetError(ValueError):
    """An error in the input that the user can correct. The message is one line and names the cause."""


class SeveralSexesError(MortnetError):
    """A file holds more than one sex, and none was chosen."""


class UnsuitedError(MortnetError):
    """A model does not suit the data. The message says why, and is shown after the model's name."""


class FileError(MortnetError):
    """A file cannot be read or written. This error ends a run, and never just leaves out a model."""


class MortnetWarning(UserWarning):
    """A warning about the data or the fit that may affect the results."""

    @property
    def notice(self) -> Notice:
        """The warning as data: its kind, text, advice and populations."""
        return as_notice(self.args[0])


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a warning against the line that called mortnet."""
    for message in messages:
        warnings.warn(message, MortnetWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Return the `stacklevel`, as seen from `warn`, of the first frame outside mortnet and its decorators."""
    frame = inspect.currentframe()
    depth = 0
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame = frame.f_back
        depth += 1
    return depth


@contextmanager
def quietly() -> Iterator[None]:
    """Silence mortnet's warnings, for work whose warnings are given elsewhere."""
    with warnings.catch_warnings(action="ignore", category=MortnetWarning):
        yield


def listing(items: Sequence[object]) -> str:
    """Return the first few items as text for a message."""
    shown = ", ".join(_short(str(item)) for item in items[:_MOST_LISTED])
    return shown if len(items) <= _MOST_LISTED else f"{shown} and {len(items) - _MOST_LISTED} more"


def quote(value: object) -> str:
    """Return a value from the user's input as one short line."""
    return _short(repr(str(value) if isinstance(value, str) else value))


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural if need be."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def one_line(error: object) -> str:
    """Return an error's message on one line."""
    return " ".join(str(error).split())


@contextmanager
def collected_warnings() -> Iterator[list[Notice]]:
    """Yield a list that afterwards holds the notices of mortnet's warnings, which are not shown.

    The warnings of other libraries are passed on.
    """
    messages: list[Notice] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MortnetWarning)
            yield messages
    finally:
        for each in caught:
            if each.category is not MortnetWarning:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    own = (each.message for each in caught if isinstance(each.message, MortnetWarning))
    messages += dict.fromkeys(warning.notice for warning in own)
