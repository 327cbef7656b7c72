"""`mortnet.read`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mortnet.data.axes import Axes, Span, parse_span
from mortnet.data.container import MortalityData
from mortnet.data.readers.combine import combine
from mortnet.data.readers.grid import Grid, place
from mortnet.data.readers.hcd import is_hcd, read_hcd
from mortnet.data.readers.hmd import is_hmd, read_hmd
from mortnet.data.readers.labels import parse_sex
from mortnet.data.readers.records import Records
from mortnet.data.readers.sources import open_table
from mortnet.data.readers.table import SYNONYMS, Dialect, Table, plain
from mortnet.data.readers.tidy import read_tidy
from mortnet.errors import MortnetError, listing, quote, warn
from mortnet.files import FilePath, as_path
from mortnet.settings.rules import Rule, check_flag, refuse_unknown

_LAYOUTS: dict[str, Callable[[Table, str | None, str], Records]] = {
    "tidy": read_tidy,
    "hmd": read_hmd,
    "hcd": read_hcd,
}
# How HMD and HCD name the exposures that go with a file of deaths.
_SIBLINGS = ((r"Deaths(?=_)", "Exposures"), (r"deaths(?=_)", "exposures"), (r"_d_[a-z]+_[a-z]+", "_e"))


def read(
    source: FilePath | pd.DataFrame,
    exposure: FilePath | pd.DataFrame | None = None,
    *,
    sex: str | None = None,
    ages: Span = None,
    years: Span = None,
    open_age: bool | None = None,
    format: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> MortalityData:
    """Read deaths or rates from a tidy table, an HMD file or an HCD file.

    Args:
        source: A file (text, workbook or Parquet) or a DataFrame.
        exposure: The exposures, if `source` lacks them. Those beside an HMD or HCD file are found unasked.
        sex: `male`, `female` or `total`. Needed if the file holds more than one.
        ages: (first, last), both included, by the groups' lower bounds.
        years: (first, last), both included.
        open_age: Whether the file's last age group is open, whatever its label suggests.
        format: `tidy`, `hmd` or `hcd`, in place of recognising the layout.
        columns: Headers for any of year, age, cause, sex, deaths, exposure and rate.
        sheet: The sheet of a workbook that has several tables.
        encoding: The encoding of a text file.
        decimal: `point` or `comma`.
    """
    age_span, year_span = parse_span("data.ages", ages), parse_span("data.years", years)
    sex, open_age = _checked_sex(sex), check_flag("data.open_age", open_age)
    layout = None if format is None else Rule(words=tuple(_LAYOUTS)).check("data.format", format)
    dialect = _dialect(columns, sheet, encoding, decimal)
    headers: list[str] = []

    def grid(file: FilePath | pd.DataFrame, role: str) -> Grid:
        table = open_table(file, dialect)
        if table.cells.empty:
            raise table.error("it has a header and no rows")
        headers.extend(table.header)
        reader = _LAYOUTS[layout or _recognise(table)]
        return place(reader(table, sex, role), open_age)

    main = grid(source, "deaths")
    if exposure is None and set(main.measures) == {"deaths"} and not isinstance(source, pd.DataFrame):
        exposure = _sibling(as_path(source))
    second = None if exposure is None else grid(exposure, "exposure").select(age_span, year_span)
    for role, header in dialect.columns.items():
        if plain(header) not in map(plain, headers):
            raise MortnetError(
                f"data.columns.{role}: no column is called {quote(header)}; there are {listing(headers)}"
            )
    data = combine(main.select(age_span, year_span), second)
    data = replace(data, notes=(*data.notes, *_span_notes(data._axes, age_span, year_span)))
    warn(data.notes)
    return data


def _checked_sex(sex: object) -> str | None:
    try:
        return None if sex is None else parse_sex(str(sex))
    except ValueError as error:
        raise MortnetError(f"data.sex: {error}") from error


def _dialect(columns: object, sheet: object, encoding: object, decimal: object) -> Dialect:
    if not isinstance(columns, Mapping | None):
        raise MortnetError(f"data.columns must map roles to headers, not be {quote(columns)}")
    refuse_unknown("role in data.columns", columns or {}, SYNONYMS)
    return Dialect(
        {role: str(header) for role, header in (columns or {}).items() if header is not None},
        None if sheet is None else str(sheet),
        None if encoding is None else str(encoding),
        None if decimal is None else Rule(words=("point", "comma")).check("data.decimal", decimal),
    )


def _recognise(table: Table) -> str:
    if {plain(header) for header in table.dialect.columns.values()} & set(table.names):
        return "tidy"
    return "hcd" if is_hcd(table) else "hmd" if is_hmd(table) else "tidy"


def _sibling(path: Path) -> Path | None:
    candidates = (path.with_name(re.sub(deaths, exposures, path.name)) for deaths, exposures in _SIBLINGS)
    return next((candidate for candidate in candidates if candidate != path and candidate.is_file()), None)


def _span_notes(axes: Axes, ages: tuple[int, int] | None, years: tuple[int, int] | None) -> list[str]:
    """Says so when the data that were kept are not the span that was asked for."""
    notes = []
    last_age = axes.ages[-1] + axes.age_widths[-1] - 1
    if ages and (ages[0] != axes.ages[0] or ages[1] > last_age):
        notes.append(f"data.ages={ages[0]}-{ages[1]} gives the ages {axes.age_span}")
    if years and (years[0] != axes.years[0] or years[1] >= axes.years[-1] + axes.year_step):
        notes.append(f"data.years={years[0]}-{years[1]} gives the years {axes.years[0]} to {axes.years[-1]}")
    return notes
