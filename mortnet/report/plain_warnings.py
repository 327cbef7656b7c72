"""Warnings for a reader who will never run the command, and so without its keys."""

from collections.abc import Iterable

from mortnet.notices import as_notices
from mortnet.report.words import capitalised, in_plain_words


def plain_warnings(warnings: Iterable[str], names: Iterable[str]) -> list[str]:
    """Return the findings as sentences, with plain words for these `names` of a model and its parts."""
    names = [*names]
    sentences = (_as_sentence(in_plain_words(notice.plain, names)) for notice in as_notices(warnings))
    return [*dict.fromkeys(sentences)]


def _as_sentence(text: str) -> str:
    # A file's name or a user's label keeps its case.
    first_word = text.partition(" ")[0]
    return f"{capitalised(text) if first_word.isalpha() and first_word.islower() else text}."
