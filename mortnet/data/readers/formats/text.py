"""Decodes the bytes of a text file."""

import codecs
import re
from contextlib import suppress

import charset_normalizer

from mortnet.errors import MortnetError, quote
from mortnet.notices import Notice

# The longer marks come first: UTF-32's begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 400
_WESTERN = "cp1252"


def decode(
    content: bytes, encoding: str | None, source: str, prefix: str = "data."
) -> tuple[str, list[Notice]]:
    """Return the text, and a note if its encoding had to be guessed. `prefix` begins the keys in messages."""
    chosen = encoding or declared_encoding(content)
    notes = []
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError as error:
        raise MortnetError(f"{prefix}encoding={quote(encoding)} is not a known text encoding") from error
    except UnicodeError as error:
        if not chosen and _is_mostly_utf8(content):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise MortnetError(
                f"{source}, line {line}: a character is not UTF-8, as the rest of the file is"
            ) from error
        guess = None if chosen else _code_page(content)
        if guess is None:
            raise MortnetError(
                f"{source} is not {chosen or 'readable'} text; check it, or set {prefix}encoding"
            ) from error
        text = content.decode(guess)
        advice = f"set {prefix}encoding if its labels look wrong"
        notes.append(Notice("encoding", f"{source} is not UTF-8 and was read as {guess}", advice))
    if "\0" in text:
        raise MortnetError(f"{source} is not a text table, a workbook, or a file of Parquet, Stata or R")
    # DOS programs end a file with control-Z.
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Mostly Latin text in UTF-16 has a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        sample = content[offset:_SAMPLE:2]
        if 2 * sample.count(0) > len(sample):
            return encoding
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    beyond_ascii = re.sub(r"[\x00-\x7f]+", "", content.decode("utf-8", "replace"))
    return 4 * beyond_ascii.count("\ufffd") < len(beyond_ascii)


def _code_page(content: bytes) -> str | None:
    """Return the likeliest legacy encoding."""
    # Scattered accents are too little for a detector, and they fit many pages: the commonest is taken.
    # Other scripts have whole words outside ASCII.
    guesses = [] if re.search(rb"[\x80-\xff]{4}", content) else [_WESTERN]
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    guesses += [match.encoding for match in charset_normalizer.from_bytes(b"\n".join(lines))]
    for guess in guesses:
        with suppress(UnicodeError):
            content.decode(guess)
            return guess
    return None
