"""The labels down the side of a table, which may have no header, or stand only where they change."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import IS_LABEL_OF, is_sex, is_total, is_unknown, is_year, parse_sex
from mortnet.data.readers.selection import matching
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.titles import sex_named, sexes_named
from mortnet.data.readers.words.vocabulary import PLACE_HEADERS

_MOST_LABELS = 400


def filled_down(table: Table, columns: Sequence[int]) -> Table:
    """Fill merged cells downwards. Such a cell has its label in its first row, never in two rows running."""
    for at in columns:
        cells = table.cells[at]
        blank = (cells.isna() | (cells == "")).to_numpy(bool)
        if blank.any() and not blank[0] and not ((cells == cells.shift()).fillna(False) & ~blank).any():
            table = table.with_cells(at, cells.mask(blank).ffill())
    return table


def section_columns(table: Table, headings: Mapping[int, str]) -> dict[str, pd.Series]:
    """Return a column for each kind of section heading, with the one that stands last above each row."""
    kinds: dict[str, dict[int, str]] = {}
    for line, text in headings.items():
        if is_year(text):
            kinds.setdefault("year", {})[line] = text
        elif sexes_named(text) or is_sex(text):
            kinds.setdefault("sex", {})[line] = text if is_sex(text) else sex_named(text) or "total"
        else:
            kinds.setdefault("section", {})[line] = text
    columns = {}
    for kind, texts in kinds.items():
        # The first may stand above the header.
        last = table.title.strip().rpartition("\n")[2]
        first = {"year": last * is_year(last), "sex": sex_named(last) or sex_named(table.title) or ""}.get(
            kind, ""
        )
        under = np.searchsorted(list(texts), table.cells.index)
        columns[kind] = pd.Series(np.array([first, *texts.values()])[under], table.cells.index)
    return columns


def column_of(table: Table, role: str, columns: Sequence[int]) -> int | None:
    """Return the column whose labels are most nearly all years, ages or sexes. The last of equals wins."""
    shares = {}
    for at in columns:
        labels = [label for label in table.labels(at)[:_MOST_LABELS] if label]
        mapped = {label for old in table.dialect.labels.get(role, ()) for label in matching(labels, old)}
        telling = [label for label in labels if not is_total(label) and not is_unknown(label)]
        fitting = [label for label in telling if label in mapped or IS_LABEL_OF[role](label)]
        if role != "sex":
            shares[at] = (len(fitting) / max(len(telling), 1), len(fitting))
        elif fitting and fitting == telling and table.names[at] not in PLACE_HEADERS:
            # One letter alone could be anything, and "persons" is also a unit.
            sexes = {parse_sex(label) for label in fitting if label not in mapped} - {"total"}
            shares[at] = (float(len(sexes) == 2 or bool(mapped) or (bool(sexes) and len(fitting[0]) > 1)), 0)
    best = max(reversed(shares), key=shares.__getitem__, default=None)
    return best if best is not None and shares[best][0] >= 0.5 else None
