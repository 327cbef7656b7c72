"""Finds the table in a text file, a workbook, a Parquet file or a DataFrame."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import pandas as pd

from mortnet.data.readers.table import Dialect, Table, plain
from mortnet.data.readers.text import decode
from mortnet.errors import MortnetError, listing, quote
from mortnet.files import FilePath, as_path, read_bytes

_Row = tuple[int, list[str]]

_BLANKS = " "
_DELIMITERS = (",", ";", "\t", "|", _BLANKS)
_LINES_BEFORE_HEADER = 60
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NO_HEADER = (
    "found no header with a year and an age column; mortnet reads tidy tables, HMD and HCD files, "
    "and data.columns.year and data.columns.age name other headers"
)


def open_table(source: FilePath | pd.DataFrame, dialect: Dialect) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the DataFrame", dialect)
    content, name = read_bytes(source), as_path(source).name
    if content.startswith(b"PAR1"):
        return _from_parquet(content, name, dialect)
    if content.startswith(_WORKBOOK_MARKS):
        return _from_workbook(content, name, dialect)
    if content.startswith(b"\x1f\x8b"):
        raise MortnetError(f"{name} is compressed; unpack it first")
    return _from_text(content, name, dialect)


def _from_frame(frame: pd.DataFrame, name: str, dialect: Dialect) -> Table:
    labelled = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(labelled) if labelled else frame
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1), axis=0)
    return Table(
        name, tuple(str(column).strip() for column in frame.columns), cells.dropna(how="all"), dialect
    )


def _from_parquet(content: bytes, name: str, dialect: Dialect) -> Table:
    import pyarrow

    try:
        frame = pd.read_parquet(pyarrow.BufferReader(content))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise MortnetError(f"{name} is a damaged Parquet file") from error
    return _from_frame(frame, name, dialect)


def _from_workbook(content: bytes, name: str, dialect: Dialect) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if dialect.sheet is not None and dialect.sheet not in book.sheet_names:
            raise MortnetError(
                f"{name} has no sheet {quote(dialect.sheet)}; it has {listing(book.sheet_names)}"
            )
        sheets = {
            sheet: book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            for sheet in ([dialect.sheet] if dialect.sheet is not None else book.sheet_names)
        }
    except CalamineError as error:
        raise MortnetError(
            f"{name} is not a readable workbook; if it is a zip archive, unpack it first"
        ) from error
    tables = {}
    for sheet, cells in sheets.items():
        rows = ((number, [str(cell).strip() for cell in row]) for number, row in enumerate(cells, 1))
        if table := _below_header(rows, name, dialect, None):
            tables[sheet] = table
    if len(tables) > 1:
        raise MortnetError(
            f"{name} has tables on the sheets {listing(list(tables))}; choose one with data.sheet"
        )
    if not tables:
        raise MortnetError(f"{name}: {_NO_HEADER}")
    return next(iter(tables.values()))


def _from_text(content: bytes, name: str, dialect: Dialect) -> Table:
    text, notes = decode(content, dialect.encoding, name)
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html")):
        raise MortnetError(f"{name} is a web page, not a table; the download may have needed a login")
    for delimiter in _DELIMITERS:
        if table := _below_header(_split(text, delimiter, name), name, dialect, delimiter):
            return replace(table, notes=(*notes, *table.notes))
    raise MortnetError(f"{name}: {_NO_HEADER}")


def _split(text: str, delimiter: str, name: str) -> Iterator[_Row]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if delimiter == _BLANKS:
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise MortnetError(f"{name}, line {reader.line_num}: not a table ({error})") from error


def _is_header(row: Sequence[str], dialect: Dialect, delimiter: str | None) -> bool:
    names = {plain(cell) for cell in row}
    labelled = bool(names & dialect.headers("year")) and bool(names & (dialect.headers("age") | {"agf"}))
    if delimiter != _BLANKS:
        return labelled
    # Split at blanks, a title such as "Deaths by age and year" would pass as well.
    return labelled and not names & {"by", "and", "of", "per"}


def _below_header(rows: Iterator[_Row], name: str, dialect: Dialect, delimiter: str | None) -> Table | None:
    """The table under the first row that is a header, or None if none is."""
    title = []
    for _, header in islice(rows, _LINES_BEFORE_HEADER):
        if _is_header(header, dialect, delimiter):
            break
        title.append(" ".join(header))
    else:
        return None
    while not header[-1]:
        header.pop()
    width, table = (
        len(header),
        Table(name, tuple(header), pd.DataFrame(), dialect, "\n".join(title), delimiter),
    )

    # A repeated header is what joining two files leaves.
    body = [(number, row) for number, row in rows if any(row) and row[:width] != header]
    notes = []
    while body and _is_remark(body[-1][1], width, delimiter):
        number, row = body.pop()
        notes = [
            f"{name}: left out the text below the table, from line {number}: {quote(' '.join(row).strip())}"
        ]
    for number, row in body:
        if len(row) < width or any(row[width:]):
            raise table.error(f"{len(row)} fields where the header has {width}", number)
    cells = pd.DataFrame(
        [row[:width] for _, row in body],
        index=[number for number, _ in body],
        columns=range(width),
        dtype=str,
    )
    return replace(table, cells=cells, notes=tuple(notes))


def _is_remark(row: Sequence[str], width: int, delimiter: str | None) -> bool:
    """Whether a row at the foot of a table is words and not data."""
    filled = [cell for cell in row if cell]
    if any(cell[0].isdigit() for cell in filled[: 1 if delimiter == _BLANKS else None]):
        return False
    return len(filled) == 1 or len(row) != width or delimiter == _BLANKS
