"""Lets the user choose among several sheets, tables or columns. An ambiguous choice is refused."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mortnet.data.readers.words.titles import sex_named, without_sexes
from mortnet.data.readers.words.vocabulary import key, words_of
from mortnet.errors import MortnetError, listing, quote


class ChoiceError(MortnetError):
    """Several things could be meant, or none has the name that was given."""

    #: The first of those that could be meant.
    first = ""


@dataclass(frozen=True)
class Choice:
    """A choice that the user makes by name or by number, with the words of its messages."""

    source: str
    #: What is chosen, such as `sheet`.
    noun: str
    #: The key that chooses.
    option: str
    #: Whether names that differ only in their sex are one choice.
    by_sex: bool = False

    def among(self, names: Sequence[str], wanted: str | None) -> list[int]:
        """Return the positions of the one name that is meant, or of its sexes. Refuse if it is unclear."""
        found = list(range(len(names))) if wanted is None else called(names, wanted)
        if len(found) == 1 or (self.by_sex and differ_in_sex([names[at] for at in found])):
            return found
        raise self.refusal(names, wanted, found)

    def refusal(self, names: Sequence[str], wanted: str | None, found: Sequence[int]) -> MortnetError:
        """Return the error that lists the names that were `found`, or all of them if there are none."""
        short = _without_shared_words(names)
        shown = listing([f"{at + 1} {quote(short[at])}" for at in found or range(len(names))])
        problem = f"has several {self.noun}s:" if found else f"has no {self.noun} {quote(wanted)}, but"
        error = ChoiceError(f"{self.source} {problem} {shown}; choose by name or number with {self.option}")
        error.first = names[found[0] if found else 0] if names else ""
        return error


def called(names: Sequence[str], wanted: str) -> list[int]:
    """Return the positions of the names that equal the wanted one.

    Failing those, a number counts from 1, and any other text finds the names that have all its words.
    """
    for same in (str, key, lambda name: key(without_sexes(name))):
        if found := [
            at for at, name in enumerate(names) if same(name) in (wanted, key(wanted)) and same(name)
        ]:
            return found
    if re.fullmatch(r"[0-9]{1,3}", wanted) and 1 <= int(wanted) <= len(names):
        return [int(wanted) - 1]
    short = _without_shared_words(names)
    words = set(words_of(wanted))
    return [at for at, name in enumerate(short) if key(name) == key(wanted)] or [
        at for at, name in enumerate(names) if words and words <= set(words_of(name))
    ]


def differ_in_sex(names: Sequence[str]) -> bool:
    """Return whether each name has a sex of its own, and the names are otherwise the same."""
    sexes = {sex_named(name) for name in names} - {None}
    return len(sexes) == len(names) and len({key(without_sexes(name)) for name in names}) == 1


def _without_shared_words(names: Sequence[str]) -> list[str]:
    """Return the names without the words that all begin with, so that a message shows where they differ."""
    pieces = [re.findall(r"\w+\W*|\W+", name) for name in names]
    shared = 0
    while len(names) > 1 and all(
        len(each) > shared + 1 and each[shared] == pieces[0][shared] for each in pieces
    ):
        shared += 1
    return [
        "".join(each[shared:]) if len(name) > 30 else name for each, name in zip(pieces, names, strict=True)
    ]
