"""A long list in a text file, such as a million members.

Its title, header and footer are found in its first and last lines, as those of any table are. The plain rows
between them are split by Arrow, which is ten times as fast.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mortnet.data.readers.table import Table
from mortnet.errors import MortnetError

#: The characters at each end that are read row by row.
_END = 50_000


def long_list(text: str, of_ends: Callable[[str, str, int], Table | None]) -> Table | None:
    """Return the list in a long text, or None if it is short or has a row that needs a closer look.

    `of_ends` reads the text's first and last lines, given the number of those between.
    """
    if len(text) < 4 * _END:
        return None
    start, stop = (text.find("\n", place) + 1 for place in (_END, len(text) - _END))
    head = text[:start]
    middle = text[start:stop]
    tail = text[stop:]
    ends_in_quotes = any(part.count('"') % 2 for part in (head, middle))
    if not 0 < start < stop or ends_in_quotes or text.count("\r") != text.count("\r\n"):
        return None
    first = head.count("\n") + 1
    count = middle.count("\n")
    try:
        table = of_ends(head, tail, count)
    except MortnetError:
        # Read row by row, the file is refused for its first fault.
        return None
    if table is None or not {first - 1, first + count} <= set(table.cells.index):
        return None
    if (cells := _plain_rows(middle, table, count)) is None:
        return None
    cells.index = pd.RangeIndex(first, first + count)
    return replace(table, cells=pd.concat([table.cells.loc[: first - 1], cells, table.cells.loc[first:]]))


def _plain_rows(text: str, table: Table, count: int) -> pd.DataFrame | None:
    """Return the cells of `count` lines, or None unless each is one filled row with the table's columns."""
    if table.delimiter in (None, " ") or ' "' in text:
        return None
    names = [str(at) for at in range(len(table.header))]
    try:
        rows = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=table.delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except (pa.ArrowInvalid, UnicodeError):
        return None
    columns = [pc.utf8_trim_whitespace(column) for column in rows.columns]
    is_empty = np.sum([pc.binary_length(column).to_numpy() for column in columns], axis=0) == 0
    repeats_header = all(
        pc.any(pc.equal(*pair)).as_py() for pair in zip(columns, table.printed, strict=False)
    )
    if len(rows) != count or is_empty.any() or repeats_header:
        return None
    return pd.DataFrame({at: column.to_pandas().astype(str) for at, column in enumerate(columns)})
