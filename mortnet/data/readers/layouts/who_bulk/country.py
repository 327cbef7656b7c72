"""Keeps one country of a WHO bulk file as it is read, so that the others never take up memory."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from mortnet import limits
from mortnet.data.readers.formats.archives import unpacked_blocks
from mortnet.data.readers.formats.text import declared_encoding, decode
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, listing, quote

_HEADER = re.compile(r'^[ "]*country[ "]*[,;\t|][ "]*admin1', re.IGNORECASE | re.MULTILINE)
_START = 4096
_CODE_LISTS = ("country_codes", "country_codes.csv", "mort_country_codes.zip", "country_codes.zip")
_NAMED_CODE = re.compile(r'^"?(\d{4})"?[,;\t]"?([^"\r\n]+)', re.MULTILINE)
# Led by the line break before the row, which is several times faster to search for than ^.
_ROW_OF = r'\n[ "]*{}([0-9]{{4}})[ "]*[,;\t|].*'
_ROW = re.compile(_ROW_OF.format(""))


def is_bulk(start: bytes) -> bool:
    text = start[:_START].decode(declared_encoding(start) or "utf-8", "replace")
    return bool(_HEADER.search(text.lstrip("\ufeff").replace("\r", "\n")))


def country_code(country: str | None, path: Path) -> str | None:
    """Return WHO's code for a country, given as that code or as a name in the list beside the file."""
    if country is None or re.fullmatch("[0-9]{4}", country):
        return country
    for file in (path.with_name(name) for name in _CODE_LISTS):
        if file.is_file():
            text, _ = decode(next(unpacked_blocks(file)), None, file.name)
            names = {name.strip(): code for code, name in _NAMED_CODE.findall(text)}
            similar = [name for name in names if plain(country) in plain(name)]
            if len(found := [name for name in similar if plain(name) == plain(country)]) == 1:
                return str(names[found[0]])
            advice = f"; it has {listing([f'{name} ({names[name]})' for name in similar])}" if similar else ""
            raise MortnetError(f"data.country: {file.name} has no country {quote(country)}{advice}")
    raise MortnetError(
        f"data.country={quote(country)} needs WHO's country_codes file beside {path.name}; or give the code"
    )


def one_country(first: bytes, rest: Iterable[bytes], code: str | None, name: str) -> str:
    """Return the text with the other countries' lines emptied, so that each line keeps its number."""
    parts = []
    size = 0
    lines = 0
    seen = set()
    for text in whole_lines(first, rest):
        lines += text.count("\n")
        limits.LINES.check(lines, f"{name} has")
        seen |= set(_ROW.findall(text))
        if code is None and len(seen) > 1:
            raise MortnetError(
                f"{name} holds several countries, among them {listing(sorted(seen))}; "
                "choose one with data.country, by WHO's code or by name"
            )
        parts.append(text if code is None else re.sub(_ROW_OF.format(f"(?!{code})"), "\n", text))
        size += len(parts[-1])
        limits.TABLE_SIZE.check(size, f"the country's rows in {name} are")
    if code is not None and code not in seen:
        raise MortnetError(f"{name} has no rows for the country {code}; it holds {listing(sorted(seen))}")
    return "".join(parts)


def whole_lines(first: bytes, rest: Iterable[bytes]) -> Iterator[str]:
    """Yield pieces of the text that end just before a line break."""
    decoder = codecs.getincrementaldecoder(declared_encoding(first) or "utf-8")("replace")
    lines = io.IncrementalNewlineDecoder(decoder, translate=True)
    held = ""
    for block in chain([first], rest):
        whole, line_break, partial = (held + lines.decode(block)).rpartition("\n")
        held = line_break + partial
        limits.TABLE_SIZE.check(len(held), "a line is")
        yield whole.lstrip("\ufeff")
    yield (held + lines.decode(b"", final=True)).lstrip("\ufeff").rstrip("\x1a")
