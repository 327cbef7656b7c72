"""Tidy tables: a row for each year, age and cause."""

from dataclasses import replace

import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.readers.headers import is_total
from mortnet.data.readers.labels import parse_age, parse_cause, parse_year
from mortnet.data.readers.numbers import filled_cells, numbers
from mortnet.data.readers.records import DYING, MEASURES, Records, parsed, rows_of_sex
from mortnet.data.readers.table import SYNONYMS, Table
from mortnet.errors import counted, listing


def read_tidy(table: Table, sex: str | None, _role: str) -> Records:
    found = {name: position for name in SYNONYMS if (position := table.find(name)) is not None}
    for needed in (["year"], ["age"], list(MEASURES)):
        if not any(name in found for name in needed):
            raise table.error(
                f"no {' or '.join(needed)} column among {listing(table.header)}; "
                f"name it with data.columns.{needed[0]}"
            )
    if (
        {"rate", DYING} & set(found)
        and "deaths" not in found
        and "exposure" in found
        and table.header[found["exposure"]] == "ex"
        and "exposure" not in table.dialect.columns
    ):
        # Beside mx or qx, ex is life expectancy.
        del found["exposure"]
    table = _without_totals_over_years(table, found["year"])
    measures = {found[name]: name for name in MEASURES if name in found}
    if {"deaths", "exposure"} <= set(found) and not filled_cells(table.cells[found["deaths"]]).empty:
        # The counts say all. A rate beside them is often per 100,000, or has words such as Unreliable.
        measures = {found[name]: name for name in ("deaths", "exposure")}
    rows = numbers(table, list(measures)).rename(columns=measures)
    rows["year"] = parsed(table, table.cells[found["year"]], parse_year)
    rows["age"] = parsed(table, table.cells[found["age"]], parse_age)
    rows["cause"] = parsed(table, table.cells[found["cause"]], parse_cause) if "cause" in found else TOTAL
    if "sex" not in found:
        return Records(table, rows, sex)

    sex, chosen, notes = rows_of_sex(table, table.cells[found["sex"]], sex)
    coded = pd.to_numeric(table.cells[found["sex"]].astype(str), errors="coerce").notna().any()
    notes += (f"{table.source}: the sex codes are read as 1 male, 2 female, 3 total",) if coded else ()
    return Records(table, rows[chosen], sex, notes)


def _without_totals_over_years(table: Table, year: int) -> Table:
    totals = parsed(table, table.cells[year], is_total).astype(bool)
    if not totals.any() or totals.all():
        return table
    note = f"{table.source}: left out {counted(int(totals.sum()), 'row')} of totals over all years"
    return replace(table, cells=table.cells[~totals], notes=(*table.notes, note))
