"""Opens a table other than deaths: a list such as a book of lives, or a table by age."""

from collections.abc import Sequence

import numpy as np
from pandas.api.types import is_numeric_dtype

from mortnet.data.axes import Mask
from mortnet.data.readers.labels import is_total
from mortnet.data.readers.numbers import filled_cells, numbers, without_signs
from mortnet.data.readers.records import parsed_column
from mortnet.data.readers.selection import check_columns, check_used, chosen_rows, relabelled
from mortnet.data.readers.sources import Source, open_tables
from mortnet.data.readers.table import Dialect, Table
from mortnet.data.readers.words.vocabulary import TOTALS, words_of
from mortnet.errors import counted, listing
from mortnet.notices import Notice

# A total that is worked out from rounded numbers differs from their sum by this share at most.
_ROUNDING = 1e-4
_TOTAL_WORDS = TOTALS - {"all"} | {"subtotal", "summe"}


def open_kind(source: Source, dialect: Dialect) -> list[Table]:
    """Return the tables of the sheet that is meant. Each must have rows, and the columns that are needed."""
    tables = open_tables(source, dialect)
    check_columns(tables)
    for table in tables:
        if lacking := dialect.lacking(table.header):
            seen = listing([name for name in table.printed or table.header if name])
            raise table.error(dialect.no_header_for(lacking, f" among {seen}"))
        if table.cells.empty:
            raise table.error("the table has no rows")
        if dialect.sheet is not None and table.sheet is None:
            raise table.error(f"it is no workbook, archive or file of R; leave out {dialect.prefix}sheet")
    return tables


def open_list(source: Source, dialect: Dialect) -> Table:
    """Return a list with the rows that the options keep."""
    (table,) = open_kind(source, dialect)
    if dialect.table is not None:
        raise table.error(f"it holds one table; leave out {dialect.prefix}table")
    check_used([table])
    return selected(table)


def selected(table: Table) -> Table:
    """Apply the options `where` and `labels`."""
    return relabelled(chosen_rows(table, "deaths"), table.dialect.labels)


def without_total_rows(table: Table, ages: Sequence[int], amount: int) -> Table:
    """Leave out the rows of totals, with a notice.

    A row without an age is a total if it says so, or if it is the last row and its `amount` is the sum of the
    others. A row with an age, which may be the mean age, must meet both conditions.

    Args:
        ages: The columns that give a row's age.
    """
    is_ageless = np.ones(len(table.cells), dtype=bool)
    for at in ages:
        is_ageless &= _is_empty(table, at) | _says_total(table, at)
    rows = table.where(is_ageless | (np.arange(len(table.cells)) == len(table.cells) - 1))
    says = np.zeros(len(table.cells), dtype=bool)
    says[table.cells.index.isin(rows.cells.index)] = np.any(
        [_says_total(rows, at) for at in range(len(table.header))], axis=0
    )
    totals = is_ageless & says
    if is_ageless[-1] != says[-1] and len(table.cells) > 2:
        amounts = numbers(without_signs(table, amount)[0], [amount])[amount].to_numpy()
        rest = np.nansum(amounts[:-1][~totals[:-1]])
        totals[-1] = abs(rest - amounts[-1]) <= _ROUNDING * abs(rest)
    if not totals.any() or totals.all():
        return table
    notice = Notice("totals_left_out", f"left out {counted(int(totals.sum()), 'row')} of totals")
    return table.where(~totals).noted(notice)


def _is_empty(table: Table, column: int) -> Mask:
    cells = table.cells[column]
    if is_numeric_dtype(cells):
        return cells.isna().to_numpy()
    return ~cells.index.isin(filled_cells(cells).index)


def _says_total(table: Table, column: int) -> Mask:
    """Return the rows in which a column says `Total`, `Grand total`, `Subtotal men` or the like."""

    def says(cell: str) -> bool:
        return not cell[:1].isdigit() and (is_total(cell) or not _TOTAL_WORDS.isdisjoint(words_of(cell)[:2]))

    if is_numeric_dtype(table.cells[column]):
        return np.zeros(len(table.cells), dtype=bool)
    return parsed_column(table, column, says).astype(bool)
