"""A column of dates."""

import re
from dataclasses import replace

import pandas as pd

from mortnet.data.readers.numbers import filled_cells
from mortnet.data.readers.table import Table

_MONTHS = "january february march april may june july august september october november december"
_NUMBER_OF = {name[:letters]: at for at, name in enumerate(_MONTHS.split(), 1) for letters in (3, 4, None)}
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[A-Za-z]{3,9})"
_IN_WORDS = [
    re.compile(rf"^{first}[-/. ]*{second}[-/., ]*(?P<year>\d{{4}})$")
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]


def read_dates(table: Table, column: int | None) -> "pd.Series[pd.Timestamp]":
    """Parse a column of dates, whose year may come first or last.

    If the year is last, some day in the column must show the order of the day and the month.
    """
    dates = pd.Series(pd.NaT, table.cells.index, "datetime64[s]")
    if column is None or (text := filled_cells(table.cells[column])).empty:
        return dates
    name = table.header[column]
    rows = replace(table, cells=table.cells.loc[text.index])
    if text.str.contains("[A-Za-z]{3}").any():
        text = text.map(_in_figures)
    parts = text.str.extract(r"^(\d{4}|\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d?)(?:[ T][\d:.]*)?$").astype(float)
    first, middle, last = (parts[at] for at in range(3))
    early = first > 999
    late = last > 999
    rows.refuse(early == late, f"the {name} is not a date such as 1958-03-31")
    day_first = (late & (first > 12)).any()
    month_first = (late & (middle > 12)).any()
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


def _in_figures(date: str) -> str:
    """Rewrite a date such as 31-Mar-1958 or March 31, 1958 as 1958-3-31."""
    for form in _IN_WORDS:
        if (found := form.match(date)) and (month := _NUMBER_OF.get(found["month"].lower())):
            return f"{found['year']}-{month}-{found['day']}"
    return date
