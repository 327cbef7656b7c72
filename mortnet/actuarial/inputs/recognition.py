"""Recognises the kind of table in a file that does not hold deaths or rates by age and year."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mortnet.actuarial.inputs.base_table import BASE_TABLE, looks_like_q
from mortnet.actuarial.inputs.book import BOOK
from mortnet.actuarial.inputs.changes import CHANGE
from mortnet.actuarial.inputs.components import BIRTHS, MIGRATION
from mortnet.actuarial.inputs.curves import CURVE
from mortnet.actuarial.inputs.members import RECORDS
from mortnet.actuarial.inputs.people import PEOPLE
from mortnet.actuarial.inputs.scale import SCALE
from mortnet.data.readers.choices import ChoiceError
from mortnet.data.readers.formats.xtbml import has_years, holds_scale, is_xml
from mortnet.data.readers.measures.subjects import says_improvement
from mortnet.data.readers.options import as_text
from mortnet.data.readers.sources import open_tables
from mortnet.data.readers.table import Dialect, Kind, Table
from mortnet.data.readers.value_columns import label_columns, rough_numbers, value_columns
from mortnet.data.readers.words.titles import measure_named
from mortnet.errors import MortnetError
from mortnet.files import FilePath, read_bytes


def kind_of(path: FilePath, encoding: str | None, sheet: str | None) -> Kind | None:
    """Return the kind that a file's headers and words show, or None if they show none, or show deaths."""
    try:
        if is_xml(content := read_bytes(path)):
            if holds_scale(content):
                return SCALE
            return None if has_years(content) else BASE_TABLE
    except MortnetError:
        return None
    table = _first_table(path, Dialect(kind=CURVE, encoding=encoding, sheet=sheet))
    if table is not None and not table.dialect.lacking(table.header) and table.names[0] != "year":
        return CURVE
    for kind, role in (
        (MIGRATION, "migration"),
        (BIRTHS, "fertility"),
        (BIRTHS, "births"),
        (CHANGE, "change"),
    ):
        # A bare "rate" is more often one of death.
        headers = [name for name in kind.columns[role] if name != "rate"]
        as_list = replace(kind, columns={role: headers}, needs=[[role]], quantity=None)
        table = _first_table(path, Dialect(kind=as_list, encoding=encoding, sheet=sheet))
        if table is not None and not table.dialect.lacking(table.header) and not _has_deaths(table):
            return kind
    table = _first_table(path, Dialect(kind=BOOK, encoding=encoding, sheet=sheet))
    if table is not None and _is_book(table):
        return BOOK
    table = _first_table(path, Dialect(kind=BASE_TABLE, encoding=encoding, sheet=sheet))
    try:
        return None if table is None else _kind_by_age(table)
    except MortnetError:
        return None


def is_records(path: FilePath, options: Mapping[str, Any]) -> bool:
    """Return whether a file that is read with these options has the columns of members' records.

    It may lack one of them, so that reading it can say which.
    """
    columns = {role: name for role, name in options["columns"].items() if role in RECORDS.columns}
    dialect = Dialect(columns, kind=RECORDS, encoding=options["encoding"], sheet=as_text(options["sheet"]))
    table = _first_table(path, dialect)
    if table is None:
        return False
    roles = {dialect.role_of(cell) for cell in table.header}
    has_end = roles & {"exit_date", "exit_age", "duration", "date_of_death"}
    return bool(has_end and roles & {*RECORDS.needs[0], "date_of_birth"})


def _first_table(path: FilePath, dialect: Dialect) -> Table | None:
    """Return the first table of the dialect's kind in a file, or None if none can be read."""
    try:
        return next((table for table in open_tables(path, dialect) if not table.cells.empty), None)
    except ChoiceError as error:
        return _first_table(path, replace(dialect, sheet=error.first)) if dialect.sheet is None else None
    except MortnetError:
        return None


def _is_book(table: Table) -> bool:
    roles = {table.dialect.role_of(cell) for cell in table.header}
    return bool(roles & {"amount", "date_of_birth"}) and not _has_deaths(table)


def _has_deaths(table: Table) -> bool:
    return "deaths" in map(Dialect().role_of, table.header)


def _kind_by_age(table: Table) -> Kind | None:
    labels = label_columns(table)
    columns = value_columns(table)
    named = {column.quantity for column in columns}
    in_words = next(filter(None, map(measure_named, table.headings)), None)
    has_years = "year" in labels and len(table.labels(labels["year"])) > 1
    if "age" not in labels or "deaths" in named or (in_words == "deaths" and named == {None}):
        return None
    if "qx" not in named and ("improvement" in named or any(map(says_improvement, table.headings))):
        return SCALE
    if named & {"population"} or (in_words == "exposure" and named == {None}):
        return PEOPLE
    rising = any(looks_like_q(rough_numbers(table, column)) for column in columns)
    return BASE_TABLE if not has_years and (rising or named & {"qx", "lx"}) else None
