"""Reads one country from a file of all countries, keeping only the lines that may belong to it."""

import re
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from mortnet import limits
from mortnet.data.readers.formats.archives import BLOCK
from mortnet.data.readers.layouts.publishers import recognised
from mortnet.data.readers.layouts.who_bulk.country import whole_lines
from mortnet.data.readers.shapes.rows import tables_in_text
from mortnet.data.readers.table import Dialect, Table
from mortnet.data.readers.words.vocabulary import folded
from mortnet.errors import MortnetError, quote


def is_of_all_countries(start: bytes, dialect: Dialect) -> bool:
    """Return whether a file fills its first block, and is a publisher's text with a place on every line."""
    if len(start) < BLOCK or dialect.encoding is not None:
        return False
    header = start[:4096].decode("utf-8-sig", "replace").partition("\n")[0]
    layout = recognised(re.split(r"[,\t\\]", header)) if "\0" not in header else None
    return layout is not None and layout.of_all_countries


def table_of_country(start: bytes, rest: Iterable[bytes], name: str, dialect: Dialect) -> Table:
    """Read the lines of one country, with the few others in which its name or code happens to stand."""
    words = re.findall(r"[^\W_]+", folded(str(dialect.country)))
    wanted = re.compile(rf"(?<![a-z0-9]){'.{1,4}'.join(words)}(?![a-z0-9])")
    kept = []
    numbers = []
    size = 0
    count = 0
    for text in whole_lines(start, rest):
        for line in text.removeprefix("\n").split("\n") if text else ():
            count += 1
            if count == 1 or wanted.search(line.lower() if line.isascii() else folded(line)):
                kept.append(line)
                numbers.append(count)
                size += len(line)
        limits.TABLE_SIZE.check(size, f"the country's rows in {name} are")
        limits.LINES.check(len(kept), f"the country in {name} has")
    if len(kept) == 1:
        raise MortnetError(f"{name}: data.country={quote(dialect.country)} is not in it")
    (table,) = tables_in_text("\n".join(kept), name, dialect)
    lines = pd.Series(numbers, range(1, len(numbers) + 1))
    return replace(table, lines=lines if table.lines is None else table.lines.map(lines))
