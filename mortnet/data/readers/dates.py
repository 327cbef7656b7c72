"""A column of dates."""

from dataclasses import replace

import pandas as pd

from mortnet.data.readers.numbers import filled_cells
from mortnet.data.readers.table import Table


def read_dates(table: Table, column: int | None) -> "pd.Series[pd.Timestamp]":
    """The year may come first or last. If last, some day in the column must show the order of the others."""
    dates = pd.Series(pd.NaT, table.cells.index, "datetime64[s]")
    if column is None or (text := filled_cells(table.cells[column])).empty:
        return dates
    name, rows = table.header[column], replace(table, cells=table.cells.loc[text.index])
    parts = text.str.extract(r"^(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[ T][\d:.]*)?$").astype(float)
    first, middle, last = (parts[at] for at in range(3))
    early, late = first > 999, last > 999
    rows.refuse(early == late, f"the {name} is not a date such as 1958-03-31")
    day_first, month_first = (late & (first > 12)).any(), (late & (middle > 12)).any()
    if day_first == month_first:
        rows.refuse(
            late & (first != middle),
            f"the {name} could begin with its day or its month; write it as 1958-03-31",
        )
    month = first.where(late & bool(month_first), middle)
    day = last.where(early, middle if month_first else first)
    found = pd.to_datetime({"year": first.where(early, last), "month": month, "day": day}, errors="coerce")
    rows.refuse(found.isna(), f"the {name} is no day of the calendar")
    dates.loc[text.index] = found
    return dates
