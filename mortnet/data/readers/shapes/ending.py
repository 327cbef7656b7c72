"""Where a table ends, and its legend, footnotes and sources begin."""

import re
from collections.abc import Sequence

from mortnet.data.readers.labels import is_age, is_date, is_sex, is_total, is_unknown, is_year
from mortnet.data.readers.numbers import is_missing, is_number
from mortnet.data.readers.shapes.body import SENTENCE, Row

# The start of a remark, as in "Source: ONS", "* provisional", "1) Rounded" and "© Destatis".
_REMARK = re.compile(r"[^:]{1,60}:(?: |$)|[*†#©]|\d\d?\)")
# The comma in "per 1,000" does not separate fields.
_THOUSANDS = re.compile(r"000(?![\d.]\d)")
_LETTER = re.compile(r"[^\W\d_]")
# This many of the first rows show what the table's labels look like.
_SAMPLE = 2000
_LONGEST_APPENDIX = 20
_WORDS_OF_NAME = 3
# A person's row has at least this many fields. A remark such as "Extracted,2024-03-31" has fewer.
_FIELDS_OF_PERSON = 3


def end_of_table(header: Sequence[str], body: Sequence[Row], *, by_blanks: bool, of_lives: bool) -> int:
    """Return the position after the last row of data.

    A row is data if it has numbers in the table's columns, or holds nothing but labels.

    Args:
        by_blanks: Whether the rows were split at their blanks, so that any sentence has fields.
        of_lives: Whether each row is a person. Dates then count as numbers do, and a bare name right below
            the others is a row too.
    """
    end = _start_of_appendix(header, body)
    while end and _is_text(body[end - 1][1], body[: min(end - 1, _SAMPLE)], len(header), by_blanks):
        if of_lives and _is_dated_row(body[end - 1][1], body[0][1], len(header)):
            break
        end -= 1
    while (
        of_lives and 0 < end < len(body) and body[end][0] == body[end - 1][0] + 1 and _is_name(body[end][1])
    ):
        end += 1
    return end


def _start_of_appendix(header: Sequence[str], body: Sequence[Row]) -> int:
    """Return the position of a small further table that has the same columns, and no ages or years."""
    for at in range(len(body) - 1, 0, -1):
        row = body[at][1]
        if is_age(row[0]) or is_year(row[0]) or len(body) - at > _LONGEST_APPENDIX:
            break
        if len(header) > 2 and row[1 : len(header)] == tuple(header[1:]) and is_year(header[1]):
            return at
    return len(body)


def _is_dated_row(row: Sequence[str], first: Sequence[str], width: int) -> bool:
    """Return whether a row has a date where the `first` has one, and is more than a remark with a date."""
    has_date = any(is_date(cell) and is_date(above) for cell, above in zip(row, first, strict=False))
    filled = [cell for cell in row if cell]
    is_remark = any(map(_REMARK.match, filled[:1])) or len(filled) < min(width, _FIELDS_OF_PERSON)
    return has_date and len(row) >= width and not is_remark


def _is_name(row: Sequence[str]) -> bool:
    return any(map(_LETTER.search, row)) and not any(
        _REMARK.match(cell) or len(cell.split()) > _WORDS_OF_NAME for cell in row
    )


def _is_text(row: Sequence[str], above: Sequence[Row], width: int, by_blanks: bool) -> bool:
    filled = [(at, cell) for at, cell in enumerate(row) if cell and not _THOUSANDS.match(cell)]
    if not filled:
        return True
    column, first = filled[0]
    numbers = [cell for _, cell in filled[1:] if is_number(cell)]
    # Codes with names, such as "1: Males", begin as remarks do, but then so does the first row.
    is_remark = _REMARK.match(first) and not (above and any(map(_REMARK.match, above[0][1][column:][:1])))
    if numbers:
        if _is_label(first, column, above, width):
            return by_blanks and len(row) != width and bool(SENTENCE.search(" ".join(row)))
        # Commas split a sentence such as "Compiled by the office, 2021".
        is_split = len(row) != width or (len(filled) < width and all(map(is_year, numbers)))
        return by_blanks or bool(is_remark and above) or bool(is_split and SENTENCE.search(first))
    words = [cell for at, cell in filled if not _is_label(cell, at, above, width)]
    return bool(is_remark) or first in words or any(by_blanks or SENTENCE.search(cell) for cell in words)


def _is_label(cell: str, column: int, above: Sequence[Row], width: int) -> bool:
    """Return whether a cell is a number, a usual label, or one that an earlier row of numbers has too."""
    if is_number(cell) or is_year(cell) or is_total(cell) or is_unknown(cell):
        return True
    if is_missing(cell):
        # A legend begins with the mark that it explains, so the words after it decide.
        return True
    if (is_age(cell) and not (is_date(cell) and _LETTER.search(cell))) or (len(cell) < 12 and is_sex(cell)):
        return True
    return any(len(row) == width and row[column:][:1] == (cell,) and _has_number(row) for _, row in above)


def _has_number(row: Sequence[str]) -> bool:
    return any(map(is_number, row[1:]))
