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
from mortnet.data.readers.labels import is_age, is_total, is_year
from mortnet.data.readers.layouts.layout import TIDY
from mortnet.data.readers.layouts.publishers import READERS, WONDER
from mortnet.data.readers.selection import matching
from mortnet.data.readers.shapes.body import Row, end_of_long, end_of_wide, lower_tiers, without_sections
from mortnet.data.readers.shapes.headers import is_long, is_partial, wide_columns
from mortnet.data.readers.shapes.melting import layout_of, melt
from mortnet.data.readers.table import Dialect, Table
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
#: The shapes of a table, from the strongest sign of a header to the weakest.
_SHAPES = ("long", "year", "partial", "age")


def table_in_text(text: str, name: str, dialect: Dialect) -> Table:
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html")):
        raise MortnetError(f"{name} is a web page, not a table; the download may have needed a login")
    limits.LINES.check(max(text.count("\n"), text.count("\r")), f"{name} has")
    limits.FIELDS.check(max(text.count(delimiter) for delimiter in _DELIMITERS[:-1]), f"{name} has")
    if table := table_in({mark: partial(_split, text, mark, name) for mark in _DELIMITERS}, name, dialect):
        return table
    begins = text.lstrip()[:200].splitlines()[:1]
    raise MortnetError(
        f"{name}: {dialect.no_header}" + "".join(f"; it begins {quote(line)}" for line in begins)
    )


def table_in(
    readings: Mapping[str | None, Callable[[], Iterator[Row]]],
    name: str,
    dialect: Dialect,
    sheet: str | None = None,
) -> Table | None:
    """Find the table in a file, given the ways to split it into rows by their delimiter.

    A title can pass for a header, so one that no year or age follows is taken only if there is no other.
    """
    allowed = {"tidy": ("long", "partial"), "wide": ("year", "age")}.get(dialect.layout or "", _SHAPES)
    heads: dict[str | None, tuple[list[Row], Iterator[Row]]] = {}
    fallback = None
    # Any text can be split at its blanks, so that is tried last.
    attempts = sorted(
        product(("long",) if dialect.needs else allowed, readings), key=lambda pair: pair[1] == _BLANKS
    )
    for shape, delimiter in attempts:
        if delimiter not in heads:
            rows = _unpacked(readings[delimiter]())
            heads[delimiter] = list(islice(rows, _LINES_BEFORE_HEADER + _LINES_BEFORE_BODY)), rows
        head, rest = heads[delimiter]
        for at, (_, row) in enumerate(head[:_LINES_BEFORE_HEADER]):
            if not _is_header(header := _relabelled(row, dialect), shape, dialect, delimiter):
                continue
            title = "\n".join(_as_text(row, delimiter) for _, row in head[:at])
            empty = Table(
                name, header, pd.DataFrame(), dialect, TIDY, title, delimiter, sheet=sheet, printed=row
            )
            found = partial(_read_body, empty, shape, head[:at], chain(head[at + 1 :], rest))
            if _has_body(empty, shape, [row for _, row in head[at + 1 : at + 1 + _LINES_BEFORE_BODY]]):
                return found()
            fallback = fallback or (found if shape in ("long", "year") else None)
    return fallback() if fallback else None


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
    for number, row in islice(rows, _LINES_BEFORE_HEADER):
        if packed := len(row) > 1 and _PACKED.fullmatch(row[0]):
            yield number, row[:1]
            yield number, (*packed[1].split(","), *row[1:])
            yield from ((line, (*cells[0].split(","), *cells[1:])) for line, cells in rows if cells)
        else:
            yield number, row
    yield from rows


def _relabelled(row: tuple[str, ...], dialect: Dialect) -> tuple[str, ...]:
    """Apply the user's meanings to the years, ages and sexes that head columns."""
    meant = {
        cell: meaning
        for role in ("year", "age", "sex")
        for label, meaning in dialect.labels.get(role, {}).items()
        for cell in matching(row[:_MOST_COLUMNS], label)
        if meaning is not None and not cell.isdigit()
    }
    return tuple(meant.get(cell, cell) for cell in row) if meant else row


def _is_header(row: Sequence[str], shape: str, dialect: Dialect, delimiter: str | None) -> bool:
    if not (0 if dialect.needs else 1) < len(row) - row.count("") <= _MOST_COLUMNS:
        return False
    # Split at blanks, a title such as "Deaths by age and year" would pass as well.
    if delimiter == _BLANKS and {plain(cell) for cell in row} & {"by", "and", "of", "per", "to"}:
        return False
    if shape in ("year", "age"):
        return wide_columns(row, [shape]) is not None
    return is_long(row, dialect) if shape == "long" else is_partial(row, dialect)


def _has_body(table: Table, shape: str, rows: Sequence[Sequence[str]]) -> bool:
    dialect = table.dialect
    header = table.header
    if dialect.needs or (
        shape == "long" and ((layout := layout_of(table)).name in READERS or layout.as_it_stands)
    ):
        return True
    if shape in ("year", "age"):
        return any(cell[:1].isdigit() for row in rows for cell in row[1:])
    tests = {"year": is_year, "age": is_age}
    columns = [
        (at, tests[role]) for at, cell in enumerate(header) if (role := dialect.role_of(cell)) in tests
    ]
    width = max(at for at, cell in enumerate(header) if cell) + 1
    if not columns and shape == "partial":
        return any(
            len(row) >= width and any(map(is_age, row[: header.index(max(header, key=bool))])) for row in rows
        )
    return not columns or any(
        len(row) >= width
        and (shape == "long" or sum(cell[:1].isdigit() for cell in row) > 0)
        and any(fits(row[at]) or is_total(row[at]) for at, fits in columns)
        for row in (_relabelled(tuple(row), dialect) for row in rows)
    )


def _read_body(table: Table, shape: str, above: Sequence[Row], rows: Iterator[Row]) -> Table:
    layout = layout_of(table)
    dialect = table.dialect
    as_it_stands = bool(dialect.needs) or layout.as_it_stands
    header = _trimmed(table.header)
    printed = _trimmed(table.printed)
    # A repeated header is what joining two files leaves.
    body = [(number, row) for number, row in rows if any(row) and row[: len(printed)] != printed]
    below = [] if as_it_stands else lower_tiers(header, body, dialect)
    body = [(number, row) for number, row in body if row not in below] if below else body
    width = max(len(_trimmed(row)) for row in (header, *below))
    if layout is WONDER:
        end = next((at for at, (_, row) in enumerate(body) if row[0] == _WONDER_FOOTER), len(body))
        table = replace(table, title="\n".join(" ".join(row).strip() for _, row in body[end:]))
        body = body[:end]
    elif shape in ("year", "age"):
        end = end_of_wide(header, body, lambda row: _relabelled(row, dialect))
        # R writes no header over its row names.
        if end and len(body[0][1]) == len(table.header) + 1 == width + 1 and body[0][1][-1]:
            header = ("", *header)
            width = width + 1
    else:
        # In a list of lives, a last row with nothing but a name is a life.
        end = len(body) if dialect.needs else end_of_long(body, width, table.delimiter == _BLANKS)
    for number, row in body[end : end + 1]:
        text = f"left out the text below the table, from line {number}: {quote(' '.join(row).strip())}"
        table = table.noted(Notice("footer", text))
    footer = "\n".join(_as_text(row, table.delimiter) for _, row in body[end:])
    body, sections = (body[:end], {}) if as_it_stands else without_sections(body[:end], shape != "long")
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

    def padded(row: tuple[str, ...]) -> tuple[str, ...]:
        return (*row, *[""] * width)[:width]

    table = replace(table, header=padded(header), cells=cells, footer=footer, layout=layout)
    if as_it_stands or cells.empty:
        return table
    # A title that is split at its commas is not as wide as the table.
    upper = [row for _, row in above[-_LINES_BEFORE_BODY:] if any(row) and 2 * len(row) > width]
    upper, below = ([padded(_relabelled(row, dialect)) for row in tiers] for tiers in (upper, below))
    return melt(table, shape, upper, below, sections)


def _trimmed(row: tuple[str, ...]) -> tuple[str, ...]:
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]
