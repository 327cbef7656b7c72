"""Finds the table among rows of text: its title, its header, its body and the words below it."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice, product

import pandas as pd

from mortnet import limits
from mortnet.data.readers.labels import (
    IS_LABEL_OF,
    is_age,
    is_date,
    is_total,
    parse_age_group,
    without_onwards,
)
from mortnet.data.readers.layouts.layout import TIDY
from mortnet.data.readers.layouts.publishers import READERS, WONDER
from mortnet.data.readers.numbers import is_number
from mortnet.data.readers.selection import matching
from mortnet.data.readers.shapes.body import Row, lower_tiers, without_sections
from mortnet.data.readers.shapes.column_names import with_group_names, with_tiers
from mortnet.data.readers.shapes.ending import end_of_table
from mortnet.data.readers.shapes.headers import has_ages_alone, is_long, is_partial, wide_columns
from mortnet.data.readers.shapes.long_lists import long_list
from mortnet.data.readers.shapes.melting import layout_of, melt, with_units
from mortnet.data.readers.table import Dialect, Table
from mortnet.data.readers.words.titles import name_in_title
from mortnet.data.readers.words.units import is_unit
from mortnet.data.readers.words.vocabulary import plain
from mortnet.errors import MortnetError, quote
from mortnet.notices import Notice

_BLANKS = " "
_DELIMITERS = (",", ";", "\t", "|", _BLANKS)
# The WHO portal writes a line of title for each year.
_LINES_BEFORE_HEADER = 200
# The most lines between a header and its first label.
_LINES_BEFORE_BODY = 15
_MOST_COLUMNS = 2000
_WONDER_FOOTER = "---"
# Whole lines, but few enough that no long text is held twice.
_PIECE = re.compile(r"(?s:.{0,65535})[^\r\n]*(?:\r\n?|\n|\Z)")
# Eurostat's first column holds several: freq,unit,sex,age,geo\TIME_PERIOD.
_PACKED = re.compile(r"(\w+(?:,\w+)+)\\\w+")
# SDMX may head each column with its code and its name, as in "TIME_PERIOD: Time period".
_CODE_AND_NAME = re.compile(r"([A-Z][A-Z0-9_]*): ?\S.*")
#: The shapes of a table, from the strongest sign of a header to the weakest.
_SHAPES = ("long", "year", "partial", "ages alone", "age")
_SHAPES_OF = {"tidy": ("long", "partial"), "wide": ("year", "age")}


def tables_in_text(text: str, name: str, dialect: Dialect) -> list[Table]:
    """Return the tables of a text file, as `tables_in` does. A file without one is refused."""
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html")):
        raise MortnetError(f"{name} is a web page, not a table; the download may have needed a login")
    limits.LINES.check(max(text.count("\n"), text.count("\r")), f"{name} has")
    limits.FIELDS.check(max(text.count(delimiter) for delimiter in _DELIMITERS[:-1]), f"{name} has")
    if dialect.is_list and (table := long_list(text, partial(_table_of_ends, name, dialect))):
        return [table]
    if tables := tables_in({mark: partial(_split, text, mark, name) for mark in _DELIMITERS}, name, dialect):
        return tables
    begins = text.lstrip()[:200].splitlines()[:1]
    raise MortnetError(
        f"{name}: {dialect.no_header}" + "".join(f"; it begins {quote(line)}" for line in begins)
    )


def _table_of_ends(name: str, dialect: Dialect, head: str, tail: str, skipped: int) -> Table | None:
    """Return the list in the first and last lines of a text, between which `skipped` lines are left out."""

    def rows(delimiter: str) -> Iterator[Row]:
        yield from _split(head, delimiter, name)
        before = head.count("\n") + skipped
        yield from ((before + number, row) for number, row in _split(tail, delimiter, name))

    return next(iter(tables_in({mark: partial(rows, mark) for mark in _DELIMITERS}, name, dialect)), None)


def tables_in(
    readings: Mapping[str | None, Callable[[], Iterator[Row]]],
    name: str,
    dialect: Dialect,
    sheet: str | None = None,
) -> list[Table]:
    """Find the table in a file, given the ways to split it into rows by their delimiter.

    A title can pass for a header, so one that no year or age follows is taken only if there is no other.
    Tables by age may stand one below another, and all of those are returned.
    """
    shapes = _SHAPES_OF.get("tidy" if dialect.is_list else dialect.layout or "", _SHAPES)
    heads: dict[str | None, tuple[list[Row], Iterator[Row]]] = {}
    lone = fallback = None
    # Any text can be split at its blanks, so that is tried last.
    for shape, delimiter in sorted(product(shapes, readings), key=lambda pair: pair[1] == _BLANKS):
        if delimiter not in heads:
            rows = _unpacked(readings[delimiter]())
            heads[delimiter] = list(islice(rows, _LINES_BEFORE_HEADER + _LINES_BEFORE_BODY)), rows
        head, rest = heads[delimiter]
        for at, (_, row) in enumerate(head[:_LINES_BEFORE_HEADER]):
            if not _is_header(header := _relabelled(row, dialect), shape, dialect, delimiter):
                continue
            title = _text_of(head[:at], delimiter)
            empty = Table(
                name, header, pd.DataFrame(), dialect, TIDY, title, delimiter, sheet=sheet, printed=row
            )
            found = partial(_read_tables, empty, shape, head[:at], chain(head[at + 1 :], rest))
            if _has_body(empty, shape, head[at + 1 :]):
                if shape != "long" or len(header) - header.count("") > 1:
                    return found()
                # A list may have one column, but a title such as "Births" looks like its header.
                lone = lone or found
            # In a workbook, a page of notes on a table by age often has the word in a cell of its own.
            if shape in ("long", "year") and not (dialect.is_by_age and sheet is not None):
                fallback = fallback or found
    last_resort = lone or fallback
    return last_resort() if last_resort else []


def _text_of(rows: Sequence[Row], delimiter: str | None) -> str:
    return "\n".join(_as_text(row, delimiter) for _, row in rows)


def _as_text(row: Sequence[str], delimiter: str | None) -> str:
    """Rejoin a line of words, with the commas at which it was split."""
    text = (", " if delimiter == "," else " ").join(filter(None, row))
    return re.sub(r"(?<=\d), (?=000)", ",", text)


def _split(text: str, delimiter: str, name: str) -> Iterator[Row]:
    pieces = (piece.group() for piece in _PIECE.finditer(text))
    if delimiter == _BLANKS:
        pieces = (piece.replace("\t", " ") for piece in pieces)
    lines: Iterable[str] = chain.from_iterable(io.StringIO(piece, newline="") for piece in pieces)
    if delimiter == _BLANKS:
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    fields = 0
    try:
        for row in reader:
            if (fields := fields + len(row)) > limits.FIELDS.most:
                limits.FIELDS.check(fields, f"{name} has")
            yield reader.line_num, tuple(map(str.strip, row))
    except csv.Error as error:
        raise MortnetError(f"{name}, line {reader.line_num}: not a table ({error})") from error


def _unpacked(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows with one plain name in each cell of the header."""
    for number, row in islice(rows, _LINES_BEFORE_HEADER):
        if packed := len(row) > 1 and _PACKED.fullmatch(row[0]):
            yield number, row[:1]
            yield number, (*packed[1].split(","), *row[1:])
            yield from ((line, (*cells[0].split(","), *cells[1:])) for line, cells in rows if cells)
        elif sum(bool(_CODE_AND_NAME.fullmatch(cell)) for cell in row) > 2 and "OBS_VALUE" in "".join(row):
            yield number, tuple(_CODE_AND_NAME.sub(r"\1", cell) for cell in row)
            yield from rows
        else:
            yield number, row
    yield from rows


def _relabelled(row: tuple[str, ...], dialect: Dialect) -> tuple[str, ...]:
    """Apply the user's meanings to the years, ages and sexes that head columns."""
    if dialect.is_by_age:
        row = tuple(map(without_onwards, row))
    meant = {
        cell: meaning
        for role in ("year", "age", "sex")
        for label, meaning in dialect.labels.get(role, {}).items()
        for cell in matching(row[:_MOST_COLUMNS], label)
        if meaning is not None and not cell.isdigit()
    }
    return tuple(meant.get(cell, cell) for cell in row) if meant else row


def _is_header(row: Sequence[str], shape: str, dialect: Dialect, delimiter: str | None) -> bool:
    if not (0 if dialect.is_list else 1) < len(row) - row.count("") <= _MOST_COLUMNS:
        return False
    # Split at blanks, a title such as "Deaths by age and year" would pass as well.
    if delimiter == _BLANKS and {plain(cell) for cell in row} & {"by", "and", "of", "per", "to"}:
        return False
    # A line such as "Axis: Age" describes the table below it.
    if dialect.kind and row[0].endswith(":"):
        return False
    if shape in ("year", "age"):
        return wide_columns(row, [shape]) is not None
    if shape == "ages alone":
        return has_ages_alone(row, dialect)
    return is_long(row, dialect) if shape == "long" else is_partial(row, dialect)


def _has_body(table: Table, shape: str, following: Sequence[Row]) -> bool:
    """Return whether the rows that follow a header have the labels and the numbers that it announces."""
    dialect = table.dialect
    header = table.header
    rows = [_relabelled(row, dialect) for _, row in following[:_LINES_BEFORE_BODY]]
    width = len(_trimmed(header))
    if dialect.is_list:
        return any(
            len(row) >= width and any(cell[:1].isdigit() or is_number(cell) for cell in row) for row in rows
        )
    if (
        shape == "long"
        and not dialect.kind
        and ((layout := layout_of(table)).name in READERS or layout.as_it_stands)
    ):
        return True
    if shape in ("year", "age"):
        return any(cell[:1].isdigit() or is_number(cell) for row in rows for cell in row[1:])
    rows = [row for row in rows if len(row) >= width]
    roles = [dialect.role_of(cell) for cell in header]
    if not {"year", "age"} & set(roles):
        stubs = header.index(max(header, key=bool))
        return shape != "partial" or any(any(map(is_age, row[:stubs])) for row in rows)
    if shape != "long" or dialect.kind:
        rows = [row for row in rows if any(cell[:1].isdigit() for cell in row)]

    def is_labelled(role: str) -> bool:
        cells = (row[at] for row in rows for at, each in enumerate(roles) if each == role)
        return any(IS_LABEL_OF[role](cell) or is_total(cell) for cell in cells)

    # Below a life expectancy, "years" is a unit and heads no column of years.
    has_units = "year" in roles and all(
        is_unit(header[at]) for at, role in enumerate(roles) if role == "year"
    )
    if shape == "long" and has_units and not dialect.kind and not is_labelled("year"):
        return False
    return is_labelled("age") or is_labelled("year")


def _read_tables(first: Table, shape: str, above: Sequence[Row], rows: Iterator[Row]) -> list[Table]:
    """Read the table under a header, and any further tables by age that have a header of their own."""
    if not first.dialect.is_by_age or shape == "age":
        return [_read_body(first, shape, above, rows)]
    # What the first title says, apart from its last line, holds for all the tables.
    shared = first.title.strip().rpartition("\n")[0]
    rest = list(rows)
    tables = []
    table = first
    while (start := _next_header(table, shape, rest)) is not None:
        filled = [row for row in rest[:start] if any(row[1])]
        last = max(at for at, (_, row) in enumerate(filled) if _has_age_and_number(row))
        tables.append(_read_body(table, shape, above, iter(filled[: last + 1])))
        above = filled[last + 1 :]
        title = f"{shared}\n{_text_of(above, first.delimiter)}"
        table = replace(
            first, header=_relabelled(rest[start][1], first.dialect), printed=rest[start][1], title=title
        )
        rest = rest[start + 1 :]
    tables.append(_read_body(table, shape, above, iter(rest)))
    return [replace(each, name=name_in_title(each.title)) for each in tables] if len(tables) > 1 else tables


def _next_header(table: Table, shape: str, rows: Sequence[Row]) -> int | None:
    """Return the position of the next header whose ages start again, as they do not after a page break."""
    oldest = None
    for at, (_, row) in enumerate(rows):
        if _has_age_and_number(row):
            oldest = _first_age(row)
        elif oldest is not None and _is_header(row, shape, table.dialect, table.delimiter):
            following = (other for _, other in rows[at + 1 :] if _has_age_and_number(other))
            if (start := next(following, None)) is not None and _first_age(start) <= oldest:
                return at
    return None


def _has_age_and_number(row: Sequence[str]) -> bool:
    """Return whether a row begins with an age, and has a number beside it."""
    filled = [cell for cell in row if cell]
    return any(map(is_number, filled[1:])) and is_age(filled[0]) and not is_date(filled[0])


def _first_age(row: Sequence[str]) -> float:
    group = parse_age_group(next(filter(None, row)))
    return group[0] if group else 0


def _read_body(table: Table, shape: str, above: Sequence[Row], rows: Iterator[Row]) -> Table:
    dialect = table.dialect
    layout = TIDY if dialect.kind else layout_of(table)
    header = _trimmed(table.header)
    printed = _trimmed(table.printed)
    # The header is repeated where two files were concatenated.
    body = [(number, row) for number, row in rows if any(row) and row[: len(printed)] != printed]
    below = [] if layout.as_it_stands else lower_tiers(header, body, dialect)
    body = [(number, row) for number, row in body if row not in below] if below else body
    width = max(len(_trimmed(row)) for row in (header, *below))
    # R writes no header over its row names.
    first = body[0][1] if body else ()
    if shape in ("year", "age") and len(first) == len(table.header) + 1 == width + 1 and first[-1]:
        header = ("", *header)
        width = width + 1

    def padded(row: tuple[str, ...]) -> tuple[str, ...]:
        return (*row, *[""] * width)[:width]

    if layout is WONDER:
        end = next((at for at, (_, row) in enumerate(body) if row[0] == _WONDER_FOOTER), len(body))
        table = replace(table, title="\n".join(" ".join(row).strip() for _, row in body[end:]))
        body = body[:end]
    else:
        end = end_of_table(
            padded(header), body, by_blanks=table.delimiter == _BLANKS, of_lives=dialect.is_list
        )
    for number, row in body[end : end + 1]:
        text = f"left out the text below the table, from line {number}: {quote(' '.join(row).strip())}"
        table = table.noted(Notice("footer", text))
    footer = _text_of(body[end:], table.delimiter)
    body = body[:end]
    sections: dict[int, str] = {}
    if not (layout.as_it_stands or dialect.is_list):
        body, sections = without_sections(body, shape != "long" or dialect.is_by_age)
    for number, row in body:
        # A last column of flags has no header of its own.
        if len(row) < width or any(row[width + (shape == "year" and len(table.header) > width) :]):
            raise table.error(f"{len(row)} fields where the header has {width}", number)
    cells = pd.DataFrame(
        [row[:width] for _, row in body],
        index=[number for number, _ in body],
        columns=range(width),
        dtype=str,
    )
    table = replace(table, header=padded(header), cells=cells, footer=footer, layout=layout)
    if layout.as_it_stands or cells.empty:
        return table
    # A title that is split at its commas is not as wide as the table.
    upper = [row for _, row in above[-_LINES_BEFORE_BODY:] if any(row) and 2 * len(row) > width]
    upper, below = ([padded(_relabelled(row, dialect)) for row in tiers] for tiers in (upper, below))
    if dialect.is_list:
        return with_units(with_group_names(table, upper), range(width), below)
    if dialect.is_by_age and shape not in ("year", "age"):
        return with_tiers(table, upper, below, sections)
    return melt(table, shape, upper, below, sections)


def _trimmed(row: tuple[str, ...]) -> tuple[str, ...]:
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]
