"""Warnings as data. Code reads a notice's fields, and never its wording."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

#: A population's value under each name of `by`, such as ("Tasmania", "female").
Label = tuple[str, ...]
#: The kind of a warning that was given as a plain string, as a user's own model may give it.
OTHER = "other"


class Notice(str):
    """A warning with its parts. As a string it is the whole message, `"text; advice"`.

    Args:
        kind: A stable name for what was found, such as `not_converged`.
        text: What was found.
        advice: What the user can do about it, such as a key to set.
        plain: The finding for a report's reader, if `text` names a key of the command.
        topic: If many populations have notices with one topic, only the first is shown in full. By default
            the topic is the kind.

    Example:
        >>> [notice.advice for notice in fit.notices if notice.kind == "not_converged"]
    """

    kind: str
    text: str
    advice: str
    #: The message without advice and without keys, as a report shows it.
    plain: str
    topic: str
    #: The labels of the populations that it is about. It is empty if it is about all the data.
    populations: tuple[Label, ...]

    def __new__(
        cls, kind: str, text: str, advice: str = "", *, plain: str | None = None, topic: str | None = None
    ) -> Self:
        fields = {
            "kind": kind,
            "text": text,
            "advice": advice,
            "plain": text if plain is None else plain,
            "topic": topic or kind,
            "populations": (),
        }
        return cls._from_fields(f"{text}; {advice}" if advice else text, fields)

    @classmethod
    def _from_fields(cls, message: str, fields: dict[str, Any]) -> Self:
        notice = str.__new__(cls, message)
        vars(notice).update(fields)
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_fields, (str(self), vars(self))

    def _reworded(self, change: Callable[[str], str]) -> Self:
        """Return the same finding with a change made to the keys that its message names."""
        return self._from_fields(
            change(self), vars(self) | {"text": change(self.text), "advice": change(self.advice)}
        )

    def _framed(self, before: str = "", after: str = "", populations: Sequence[Label] | None = None) -> Self:
        """Return the same finding with words around its message, such as the name of its population."""
        fields = vars(self) | {"plain": before + self.plain + after}
        if populations is not None:
            fields["populations"] = tuple(populations)
        return self._from_fields(before + self + after, fields)


def as_notice(message: str) -> Notice:
    """Return a notice as it is, and a plain string as a notice of the kind `other`."""
    return message if isinstance(message, Notice) else Notice(OTHER, message, topic=message)


def as_notices(messages: Iterable[str]) -> tuple[Notice, ...]:
    return tuple(map(as_notice, messages))


def as_strings(messages: Iterable[str]) -> tuple[str, ...]:
    """Return the messages as plain strings, which any file format can hold."""
    return tuple(map(str, messages))


def refusal_notice(error: Exception) -> Notice:
    """Return the reason for which something is left out. Errors raised by one statement share a topic."""
    origin = error.__traceback__
    while origin is not None and origin.tb_next is not None:
        origin = origin.tb_next
    topic = str(error) if origin is None else f"{origin.tb_frame.f_code.co_qualname}:{origin.tb_lineno}"
    return Notice("left_out", str(error), topic=topic)
