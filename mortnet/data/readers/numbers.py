"""Converts columns of text to numbers, with one decimal mark for the whole table."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from mortnet.data.axes import Floats
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.units import CURRENCY
from mortnet.data.readers.words.vocabulary import FOOTNOTE
from mortnet.errors import listing, quote

_MISSING = (
    "",
    ".",
    "..",
    "...",
    ":",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "suppressed",
    "not applicable",
    "not available",
    "missing",
)
# Far more person-years than have ever been lived.
_LARGEST = 1e15
# Dividing by less could overflow.
_SMALLEST = 1e-100
_SPACERS = " '\u00a0\u202f\u2009\u2019"
_MARKS = {"point": (".", ","), "comma": (",", ".")}

#: A number with a flag of Eurostat's, the E of an estimate, or a footnote's mark.
FLAGGED = re.compile(
    rf"(?P<number>[-+]?[0-9][0-9.,{_SPACERS}]{{0,40}}?)(?<=[0-9])"
    rf"(?P<mark> ?[bdeinprsuE]{{1,3}}|{FOOTNOTE}{{1,4}})"
)
_NUMERIC = re.compile(rf"[-+\u2212]?[.,]?[0-9][0-9.,{_SPACERS}]*(?:[eE][-+]?[0-9]+)?")
_SIGNED = re.compile(rf"-?{CURRENCY}\s?{_NUMERIC.pattern}|{_NUMERIC.pattern}\s?(?:[%‰]|{CURRENCY})")
_SIGN = re.compile(rf"\s?(?:[%‰]|{CURRENCY})\s?")
_SHARES = {"%": 100, "‰": 1000}

# The usual spellings of a missing number. Eurostat's colon is not among them, since it may carry a flag.
_BLANKS = {form for word in _MISSING if word != ":" for form in (word, word.upper(), word.title())}
_PLAIN_LINES = re.compile(r"(?:(?:[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?[0-9]++)?+|nan)\n)*+")
_NO_THOUSANDS = re.compile(r"[.,](?![0-9]{3}(?![0-9]))")


@dataclass(frozen=True)
class PlainNumbers:
    """The numbers of a column, read with its point or its comma as the decimal mark."""

    values: Floats
    #: The mark that the column has, or "" if it has only whole numbers.
    mark: str
    #: Whether some cell shows that the mark is no thousands separator.
    is_decimal: bool


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number, in any style."""
    return bool(_NUMERIC.fullmatch(cell) or FLAGGED.fullmatch(cell) or _SIGNED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Return whether a cell is a usual mark of a missing number."""
    return cell.lower() in _MISSING


def has_numbers(column: pd.Series) -> bool:
    """Return whether a column has numbers, judged by a sample of its cells."""
    return any(is_number(str(cell)) for cell in column.iloc[:: len(column) // 500 + 1])


def counts_rows(column: pd.Series) -> bool:
    """Return whether a column of several rows goes up by one from each row to the next."""
    steps = pd.to_numeric(column, errors="coerce").diff().iloc[1:]
    return bool(len(steps) and (steps == 1).all())


def _pattern(style: str) -> str:
    decimal, thousands = _MARKS[style]
    whole = f"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+|[0-9]+"
    return f"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def filled_cells(column: pd.Series) -> pd.Series:
    """Return the text of the cells that are not marked as missing."""
    text = column.dropna().astype(str).str.strip().str.replace("\u2212", "-")
    return text[~text.str.lower().isin(_MISSING)]


def plain_numbers(column: pd.Series) -> PlainNumbers | None:
    """Convert a column of text that holds nothing but missing cells and numbers such as 12 or 3.5.

    Return None for any other column. Most are plain, and need no search for flags or separators.
    """
    if column.dtype != object and not isinstance(column.dtype, pd.StringDtype):
        return None
    cells = column.to_numpy(dtype=object, na_value="").tolist()
    if set(map(type, cells)) != {str}:
        return None
    if not _BLANKS.isdisjoint(cells):
        cells = ["nan" if cell in _BLANKS else cell for cell in cells]
    lines = "\n".join(cells) + "\n"
    if lines.count("\n") != len(cells) or not _PLAIN_LINES.fullmatch(lines):
        return None
    mark = "".join(each for each in ".," if each in lines)
    if len(mark) > 1:
        return None
    if mark == ",":
        cells = lines.replace(",", ".").split()
    values = np.fromiter(map(float, cells), float, len(cells))
    return PlainNumbers(values, mark, bool(mark and _NO_THOUSANDS.search(lines)))


def has_filled_cells(table: Table, column: int) -> bool:
    """Return whether any cell of the column is not marked as missing."""
    if plain := table.cached(plain_numbers, column):
        return not np.isnan(plain.values).all()
    return table.cached(_any_filled, column)


def _any_filled(column: pd.Series) -> bool:
    return bool(column.notna().any()) if is_numeric_dtype(column) else not filled_cells(column).empty


def numbers(table: Table, columns: list[int]) -> pd.DataFrame:
    """Return the columns as floats, with NaN where a cell is marked as missing. Refuse any other text."""
    return pd.DataFrame(number_array(table, columns), index=table.cells.index, columns=columns)


def without_signs(table: Table, column: int) -> tuple[Table, Floats]:
    """Take the signs of currencies, of per cent and of per mille off a column's numbers.

    Returns:
        The table, and each row's divisor: 100 or 1000, or NaN if its cell has no such sign.
    """
    cells = table.cells[column]
    if is_numeric_dtype(cells) or table.cached(plain_numbers, column):
        return table, np.full(len(cells), np.nan)
    codes, distinct = pd.factorize(cells.astype(str).where(cells.notna(), ""))
    texts = [text.strip() for text in distinct]
    signed = {text for text in texts if _SIGNED.fullmatch(text)}
    currencies = sorted({sign for text in signed for sign in re.findall(CURRENCY, text)})
    if len(currencies) > 1:
        raise table.error(f"its {table.header[column]} is in several currencies: {listing(currencies)}")
    bare = np.array([_SIGN.sub("", text) if text in signed else text for text in texts], dtype=object)
    divisors = np.array([_SHARES.get(text[-1], np.nan) if text in signed else np.nan for text in texts])
    return table.with_cells(column, pd.Series(bare[codes], cells.index)), divisors[codes]


def number_array(table: Table, columns: list[int]) -> Floats:
    """Return the `numbers` of the columns as an array [row, column]."""
    values = {at: table.cached(_stored_numbers, at) for at in columns}
    texts = [at for at, stored in values.items() if stored is None]
    plain = {at: column for at in texts if (column := table.cached(plain_numbers, at))}
    if len(plain) == len(texts) and _have_decimal_marks(table, list(plain.values())):
        values |= {at: column.values for at, column in plain.items()}
    else:
        values |= _converted(table, texts)
    result = np.empty((len(table.cells), len(columns)))
    for position, at in enumerate(columns):
        result[:, position] = values[at]
    size = np.abs(result)
    for word, beyond in (("large", size > _LARGEST), ("small", (size > 0) & (size < _SMALLEST))):
        if beyond.any():
            row, at = np.argwhere(beyond)[0]
            raise table.error(f"{table.header[columns[at]]} is impossibly {word}", table.cells.index[row])
    return result


def _have_decimal_marks(table: Table, columns: list[PlainNumbers]) -> bool:
    """Return whether these columns share one mark that is surely the decimal mark, or have no mark."""
    marks = {column.mark for column in columns} - {""}
    if len(marks) != 1:
        return not marks
    if table.dialect.decimal:
        return marks == {_MARKS[table.dialect.decimal][0]}
    # Where semicolons separate the fields, a point may separate thousands too.
    return (marks == {"."} and table.delimiter != ";") or any(column.is_decimal for column in columns)


def _stored_numbers(column: pd.Series) -> Floats | None:
    """Return a column that is stored as numbers, or None for a column of text."""
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return None


def _converted(table: Table, columns: list[int]) -> dict[int, Floats]:
    """Convert columns of text by the one decimal mark that suits them all."""
    texts = {at: table.cached(filled_cells, at) for at in columns}
    decimal, thousands = _MARKS[_style(table, pd.concat(texts))]
    values = {}
    for at, text in texts.items():
        digits = text.str.replace(f"[{thousands}{_SPACERS}]", "", regex=True).str.replace(decimal, ".")
        filled = pd.Series([*map(float, digits.tolist())], digits.index, float)
        values[at] = filled.reindex(table.cells.index).to_numpy()
    return values


def _style(table: Table, text: pd.Series) -> str:
    """Return the decimal mark that makes a number of all `text`, which is indexed by column and row."""
    given = table.dialect.decimal
    misfits = {style: text[~text.str.fullmatch(_pattern(style))] for style in ([given] if given else _MARKS)}
    fitting = [style for style, cells in misfits.items() if cells.empty]
    if not fitting:
        fewest = min(misfits.values(), key=len)
        column, row = fewest.index[0]
        raise table.error(
            f"{quote(fewest.iloc[0])} in the column {table.header[column]} is not a number", row
        )
    # In a comma-separated file the decimal mark is a point. With semicolons, it may be either.
    ambiguous = text[text.str.contains("[.,]" if table.delimiter == ";" else ",")]
    if len(fitting) > 1 and len(ambiguous) and table.delimiter != ",":
        raise table.error(
            f"{quote(ambiguous.iloc[0])} may have a decimal mark or a thousands separator; "
            f"set {table.dialect.prefix}decimal=point or {table.dialect.prefix}decimal=comma",
            ambiguous.index[0][1],
        )
    return fitting[0]
