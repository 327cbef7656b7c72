"""A column of dates."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from mortnet.data.readers.numbers import filled_cells
from mortnet.data.readers.table import Table
from mortnet.errors import warn
from mortnet.notices import Notice
from mortnet.settings.questions import optional
from mortnet.settings.rules import Rule

_MONTHS = "january february march april may june july august september october november december"
_NUMBER_OF = {name[:letters]: at for at, name in enumerate(_MONTHS.split(), 1) for letters in (3, 4, None)}
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH = r"(?P<month>[A-Za-z]{3,9})"
_PART = r"(\d{4}|\d\d?)"
_TIME = r"(?:[ T][\d:.]*(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_IN_WORDS = [
    re.compile(rf"^{first}[-/. ]*{second}[-/., ]*(?P<year>\d{{4}}){_TIME}$")
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]


ORDERS = ("day_first", "month_first")
# Spreadsheets count their days from this one, for all dates from March 1900 on.
_EPOCH = pd.Timestamp("1899-12-30")
# Numbers in this range are more likely years than days of 1905.
_YEARS = (1850, 2150)


def date_order(table: Table, columns: Sequence[int], given: object) -> str | None:
    """Return the order that the user has given, or else the one that all these columns together show."""
    if (order := optional(Rule(words=ORDERS), f"{table.dialect.prefix}date_order", given)) is not None:
        return order
    shown = set[str]()
    for cells in (table.cells[at] for at in columns if not is_datetime64_any_dtype(table.cells[at])):
        text = cells.drop_duplicates().astype(str)
        parts = text.str.extract(r"^\s*(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{4}").astype(float)
        shown |= {order for at, order in enumerate(ORDERS) if (parts[at] > 12).any()}
    return shown.pop() if len(shown) == 1 else None


def read_dates(table: Table, column: int | None, order: str | None) -> "pd.Series[pd.Timestamp]":
    """Parse a column of dates, with the year first or last, or as a spreadsheet's serial numbers.

    If the year is last, the `order` of day and month is one of `ORDERS`, or else some date must show it.
    """
    if column is None:
        return pd.Series(pd.NaT, table.cells.index, "datetime64[s]")
    cells = table.cells[column]
    if is_datetime64_any_dtype(cells):
        return cells.dt.tz_localize(None).astype("datetime64[s]")
    # A long list has each day many times.
    codes = pd.factorize(cells, use_na_sentinel=False)[0]
    distinct = _parsed_dates(table.where(~pd.Index(codes).duplicated()), column, order)
    return distinct.iloc[codes].set_axis(cells.index)


def _parsed_dates(table: Table, column: int, order: str | None) -> "pd.Series[pd.Timestamp]":
    dates = pd.Series(pd.NaT, table.cells.index, "datetime64[s]")
    if (text := filled_cells(table.cells[column])).empty:
        return dates
    name = table.header[column]
    rows = replace(table, cells=table.cells.loc[text.index])
    text = _without_serial_numbers(
        rows, name, text.str.replace(r"^(\d{4})(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", regex=True)
    )
    if text.str.contains("[A-Za-z]{3}").any():
        text = text.map(_in_figures)
    parts = text.str.extract(rf"^{_PART}[-/.] ?(\d\d?)[-/.] ?{_PART}\.?{_TIME}$").astype(float)
    first, middle, last = (parts[at] for at in range(3))
    early = first > 999
    late = last > 999
    rows.refuse(early == late, f"the {name} is not a date such as 1958-03-31")
    month_first = order == "month_first" if order else _is_month_first(rows, name, text, parts[late])
    month = first.where(late & month_first, middle)
    day = last.where(early, middle if month_first else first)
    found = pd.to_datetime({"year": first.where(early, last), "month": month, "day": day}, errors="coerce")
    rows.refuse(found.isna(), f"the {name} is no day of the calendar")
    dates.loc[text.index] = found
    return dates


def _without_serial_numbers(rows: Table, name: str, text: pd.Series) -> pd.Series:
    """Rewrite the dates that are numbers of days, such as 21275, as 1958-03-31."""
    days = text.str.extract(r"^(\d{3,5})(?:[.,]\d+)?$")[0].dropna().astype(int)
    if days.empty:
        return text
    if days.between(*_YEARS).all():
        raise rows.error(f"the {name} is a year, and not a date such as 1958-03-31", days.index[0])
    text = text.copy()
    text[days.index] = (_EPOCH + pd.to_timedelta(days, unit="D")).dt.strftime("%Y-%m-%d")
    # The example is a fixed one, since a warning must not hold anybody's date of birth.
    finding = f"the {name} is read as a spreadsheet's numbers of days, in which 21275 is 1958-03-31"
    warn([rows.about(Notice("serial_dates", finding))])
    return text


def _is_month_first(rows: Table, name: str, text: pd.Series, parts: pd.DataFrame) -> bool:
    """Return whether the dates with these `parts`, whose year is last, begin with their month."""
    day_first = (parts[0] > 12).any()
    month_first = (parts[1] > 12).any()
    # Nobody writes the month first with points.
    if day_first != month_first or (not month_first and text[parts.index].str.match(r"\d+\.").all()):
        return bool(month_first)
    option = f"{rows.dialect.prefix}date_order"
    advice = "write it as 1958-03-31" + (
        "" if day_first else f", or set {option}=day_first or {option}=month_first"
    )
    unclear = rows.cells.index.isin(parts.index[parts[0] != parts[1]])
    rows.refuse(unclear, f"the {name} could begin with its day or its month; {advice}")
    return False


def _in_figures(date: str) -> str:
    """Rewrite a date such as 31-Mar-1958 or March 31, 1958 as 1958-3-31."""
    for form in _IN_WORDS:
        if (found := form.match(date)) and (month := _NUMBER_OF.get(found["month"].lower())):
            return f"{found['year']}-{month}-{found['day']}"
    return date
