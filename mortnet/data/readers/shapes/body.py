"""Which of the rows below a header are more of the header, and which are headings of sections."""

import re
from collections.abc import Sequence

from mortnet.data.readers.labels import is_age, is_sex, is_total, is_unknown, is_year
from mortnet.data.readers.numbers import is_missing, is_number
from mortnet.data.readers.shapes.headers import wide_columns
from mortnet.data.readers.table import Dialect
from mortnet.data.readers.words.titles import sexes_named
from mortnet.data.readers.words.units import is_unit

# The garbage collector stops tracking a tuple of strings; lists would make it a third of the time to read.
Row = tuple[int, tuple[str, ...]]

_MOST_TIERS = 10
#: Two words or more.
SENTENCE = re.compile(r"[^\W\d_]{2,}\W+[^\W\d_]{2,}")


def _lone(row: Sequence[str]) -> str | None:
    """Return a row's only filled cell, or None if it has none or several."""
    return max(row) if len(row) - row.count("") == 1 else None


def _is_label(cell: str) -> bool:
    return cell[:1].isdigit() or is_age(cell) or is_total(cell) or is_unknown(cell)


def lower_tiers(header: Sequence[str], body: Sequence[Row], dialect: Dialect) -> list[tuple[str, ...]]:
    """Return the header's further rows: its units, or the sexes, measures, years or ages under it."""
    if dialect.is_list:
        return [row for _, row in body[:1] if _is_row_of_units(header, row, dialect)]
    known = {dialect.role_of(cell) for cell in header} | {(wide_columns(header) or [None])[0]}
    labelled = [at for at, cell in enumerate(header) if dialect.role_of(cell) in ("year", "age")] or [0]
    tiers = []
    for at, (_, row) in enumerate(body[:_MOST_TIERS]):
        if any(_is_label(cell) for column in labelled for cell in row[column : column + 1]):
            break
        if any(cell[:1].isdigit() and not SENTENCE.search(cell) for cell in row):
            across = wide_columns(row)
            if (
                across is None
                or across[0] in known
                or not _is_over_values(header, row, across[1][0], dialect)
            ):
                break
            known.add(across[0])
        elif lone := _lone(row):
            # The first of several headings is that of a section.
            later = (other for _, other in body[at + 1 :] if _lone(other))
            if row[0] and dialect.role_of(lone) not in ("year", "age", "sex", "cause"):
                break
            if any(other.index(max(other)) == row.index(lone) > 0 for other in later):
                break
        elif any(is_age(cell) for cell in row[:-1]):
            break
        tiers.append(row)
    return tiers


def _is_row_of_units(header: Sequence[str], row: Sequence[str], dialect: Dialect) -> bool:
    """Return whether a list's first row has units, and nothing else, under the columns that are read."""
    cells = [cell for name, cell in zip(header, row, strict=False) if dialect.role_of(name)]
    return any(cell and not is_missing(cell) for cell in cells) and all(
        is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in cells
    )


def _is_over_values(header: Sequence[str], row: Sequence[str], first: int, dialect: Dialect) -> bool:
    """Return whether a row's years or ages, from the `first` on, leave the columns of labels free."""
    wide = wide_columns(header)
    return first >= (wide[1][0] if wide else 1) and all(dialect.role_of(cell) for cell in row[:first] if cell)


def without_sections(body: list[Row], any_heading: bool) -> tuple[list[Row], dict[int, str]]:
    """Return the rows of data, and the section headings between them by line.

    Without `any_heading`, as in a long table, only a sex counts as a heading.
    """
    headings = {
        number: text
        for number, row in body
        if (text := _lone(row))
        and (
            ((sexes_named(text) or (len(text) > 1 and is_sex(text))) and not text[0].isdigit())
            or (any_heading and not is_age(text) and not is_number(text))
            or (any_heading and is_year(text))
        )
    }
    return [row for row in body if row[0] not in headings] if headings else body, headings
