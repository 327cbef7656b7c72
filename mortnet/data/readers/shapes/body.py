"""Which of the rows below a header are more of the header, headings of sections, data, or remarks."""

import re
from collections.abc import Callable, Sequence

from mortnet.data.readers.labels import is_age, is_date, is_sex, is_total, is_unknown, is_year
from mortnet.data.readers.numbers import is_number
from mortnet.data.readers.shapes.headers import wide_columns
from mortnet.data.readers.table import Dialect
from mortnet.data.readers.words.titles import sexes_named

# The garbage collector stops tracking a tuple of strings; lists would make it a third of the time to read.
Row = tuple[int, tuple[str, ...]]

_MOST_TIERS = 10
_SENTENCE = re.compile(r"[^\W\d_]{2,}\W+[^\W\d_]{2,}")


def _lone(row: Sequence[str]) -> str | None:
    """Return a row's only filled cell, or None if it has none or several."""
    return max(row) if len(row) - row.count("") == 1 else None


def _is_label(cell: str) -> bool:
    return cell[:1].isdigit() or is_age(cell) or is_total(cell) or is_unknown(cell)


def lower_tiers(header: Sequence[str], body: Sequence[Row], dialect: Dialect) -> list[tuple[str, ...]]:
    """Return the header's further rows: its units, or the sexes, measures, years or ages under it."""
    known = {dialect.role_of(cell) for cell in header} | {(wide_columns(header) or [None])[0]}
    labelled = [at for at, cell in enumerate(header) if dialect.role_of(cell) in ("year", "age")] or [0]
    tiers = []
    for at, (_, row) in enumerate(body[:_MOST_TIERS]):
        if any(_is_label(cell) for column in labelled for cell in row[column : column + 1]):
            break
        if any(cell[:1].isdigit() and not _SENTENCE.search(cell) for cell in row):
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


def _is_over_values(header: Sequence[str], row: Sequence[str], first: int, dialect: Dialect) -> bool:
    """Return whether a row's years or ages, from the `first` on, leave the columns of labels free."""
    wide = wide_columns(header)
    return first >= (wide[1][0] if wide else 1) and all(dialect.role_of(cell) for cell in row[:first] if cell)


def without_sections(body: list[Row], any_heading: bool) -> tuple[list[Row], dict[int, str]]:
    """Return the rows of data, and the headings between them by line. In a long table only a sex is one."""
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


def end_of_long(body: Sequence[Row], width: int, by_blanks: bool) -> int:
    end = len(body)
    while end and _is_remark(body[end - 1][1], width, by_blanks):
        end -= 1
    return end


def _is_remark(row: Sequence[str], width: int, by_blanks: bool) -> bool:
    """Return whether a row at the foot of a table is words and not data."""
    # The comma of "per 1,000" parts no fields.
    filled = [cell for cell in row if cell and not re.match(r"000(?![\d.]\d)", cell)]
    if _is_footnote(filled) and (len(filled) < width or by_blanks):
        return True
    if any(cell[0].isdigit() for cell in filled[: 1 if by_blanks else None]):
        return False
    return len(filled) == 1 or len(row) != width or by_blanks


def _is_footnote(filled: Sequence[str]) -> bool:
    """Return whether these cells are a footnote, such as "1) Provisional figures"."""
    return bool(
        re.match(r"\d\d?[).]? ?(?=[^\W\d_]{2})", " ".join(filled))
        and not (filled[0][-1:].isalpha() and is_age(filled[0]))
        and not any(map(is_number, filled[1:]))
        and (_SENTENCE.search(" ".join(filled)) or ")" in filled[0])
    )


def end_of_wide(
    header: Sequence[str], body: Sequence[Row], relabelled: Callable[[tuple[str, ...]], tuple[str, ...]]
) -> int:
    """Return the position after the last row that has an age, a year or the like, and numbers beside it."""
    axis, columns = wide_columns(header) or ("", [0])
    fits = is_age if axis == "year" else is_year
    first = max(columns[0], 1)
    last_with_numbers = 0
    for at in range(len(body), 0, -1):
        labels = relabelled(body[at - 1][1][:first])
        values = body[at - 1][1][first:]
        if _is_footnote([cell for cell in body[at - 1][1] if cell]):
            continue
        last_with_numbers = last_with_numbers or at * any(map(is_number, values))
        if any(label[:1].isdigit() or fits(label) or is_unknown(label) for label in labels if label) and (
            any(values) or any(fits(label) and not is_date(label) for label in labels)
        ):
            # Its totals, of which each sex may have one.
            while at < len(body) and any(map(is_total, body[at][1][:first])):
                at += 1
            return at
    return last_with_numbers
