"""The rows of result tables, as the report reads them."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mortnet.data.labelled import Columns, Label

#: One row of a table, by its columns.
Row = dict[str, Any]


def row_of(table: Columns, position: int) -> Row:
    return {name: column[position].item() for name, column in table.items()}


def records(table: pd.DataFrame) -> list[Row]:
    return [{str(name): value for name, value in row.items()} for row in table.to_dict("records")]


def rows_by_population(table: pd.DataFrame, by: Sequence[str]) -> dict[Label, pd.DataFrame]:
    """Split a table by its first columns `by`, in the table's order. One population has the empty label."""
    if not by:
        return {(): table}
    return {tuple(map(str, label)): rows for label, rows in table.groupby([*by], sort=False)}
