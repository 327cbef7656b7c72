"""Finds the country or region that a table is of."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

from mortnet.data.readers.selection import matching, with_labels
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.vocabulary import PLACE_HEADERS, plain
from mortnet.errors import listing, quote
from mortnet.notices import Notice

# As in "Iceland, Deaths (period 1x1)".
_HMD_TITLE = re.compile(
    r"(.*?\S)\s*,?\s+(?:Deaths|Death rates|Exposure to risk|Life tables|Population size) \("
)
_LONGEST_NAME = 60


def _columns(table: Table) -> dict[str, int]:
    names = (*PLACE_HEADERS, *table.layout.columns.get("place", ()))
    return {name: table.names.index(name) for name in names if name in table.names}


def of_country(table: Table, role: str) -> Table:
    """Keep the rows of `data.country`. Exposures that name no country are taken to be of that one."""
    if (country := table.dialect.country) is None:
        return table
    present = {column: table.labels(column) for column in _columns(table).values()}
    for column, labels in present.items():
        if chosen := matching(labels, country):
            return with_labels(table, column, chosen)
    # An archive of several countries has it in the name of the file that was taken.
    if not present and (role == "exposure" or country in re.split(r"[\[/.]", table.source)[1:]):
        return table
    every = [label for labels in present.values() for label in labels]
    if close := get_close_matches(country, every, n=1, cutoff=0.75):
        advice = f"did you mean {close[0]}?"
    elif present:
        advice = (
            f"it holds {listing(sorted(max(present.values(), key=lambda labels: labels[0][:1].isalpha())))}"
        )
    else:
        advice = "it has no column of countries; data.where keeps rows by any column"
    raise table.error(f"data.country={quote(country)} is not in it; {advice}")


def _names(table: Table) -> dict[str, str]:
    """Return the table's names for its place, by where each stands: HMD's title or a constant column."""
    title = _HMD_TITLE.match(table.title) if table.layout.name == "hmd" else None
    names = {"title": title[1]} if title else {}
    names |= {
        name: labels[0]
        for name, at in _columns(table).items()
        if name in (*PLACE_HEADERS, "name") and len(labels := table.labels(at)) == 1
    }
    return {where: name for where, name in names.items() if plain(name)}


def place_named(tables: Sequence[Table]) -> str | None:
    """Return the name that all these tables give their population, if it is fit to be shown."""
    names = [list(_names(table).values()) for table in tables]
    name = ", ".join(names[0])
    fit = name.isprintable() and 0 < len(name) <= _LONGEST_NAME
    return name if fit and all(other == names[0] for other in names) else None


def mismatches(tables: Sequence[Table]) -> list[Notice]:
    """Warn of tables that name different places. A country may have been renamed, so this is no error."""
    first: dict[str, tuple[Table, str]] = {}
    notes: dict[int, Notice] = {}
    for number, table in enumerate(tables):
        for where, name in _names(table).items():
            other, expected = first.setdefault(where, (table, name))
            if plain(name) != plain(expected):
                text = (
                    f"{other.source} is for {quote(expected)}, but {table.source} for {quote(name)}; "
                    "they are read as one population"
                )
                notes.setdefault(number, Notice("places_differ", text))
    return list(notes.values())
