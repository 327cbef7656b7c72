"""Which columns of a long table hold the deaths, the exposure, the rate and the probability of dying."""

from dataclasses import replace

import pandas as pd

from mortnet.data.readers.measures.marks import without_marks
from mortnet.data.readers.numbers import has_filled_cells, has_numbers, numbers
from mortnet.data.readers.records import DYING, MEASURES
from mortnet.data.readers.table import SYNONYMS, Table
from mortnet.data.readers.words.roles import role_of, symbol_in
from mortnet.data.readers.words.units import per_named, without_unit
from mortnet.data.readers.words.vocabulary import plain

# No expectation of life is longer.
_LONGEST_LIFE = 130
# The range of the ratio between two columns that describe the same mortality, such as m and a ten-year q.
_ALIKE = (0.05, 1.5)


def measure_columns(table: Table, *, rate_beside_deaths: bool = False) -> dict[str, int]:
    """Return the position of each measure to read. A column that the user names wins."""
    table = without_life_table_functions(table)
    found = {
        name: position for name in MEASURES if (position := table.find(name, by_words=False)) is not None
    }
    found |= _with_units(table, found)
    found |= _by_words(table, found, rate_beside_deaths)
    given = table.dialect.columns
    named = {name for name in found if name in given and table.names[found[name]] == plain(given[name])}
    if DYING in named and not named & {"deaths", "rate"}:
        return {name: found[name] for name in found if name in (DYING, "exposure")}
    if not {"deaths", "exposure"} <= set(found) or not has_filled_cells(table, found["deaths"]):
        return found
    if "rate" in named and not {"deaths", "exposure"} <= named:
        return {name: found[name] for name in ("rate", "deaths" if "deaths" in named else "exposure")}
    # The counts are enough. A rate beside them is often per 100,000, or has words such as Unreliable.
    return {name: found[name] for name in ("deaths", "exposure")}


def _by_words(table: Table, found: dict[str, int], rate_beside_deaths: bool) -> dict[str, int]:
    """Find the measures that are still lacking, under headers such as `Gestorbene`."""
    if {"deaths", "exposure"} <= set(found) or ({"rate", DYING} & set(found) and not rate_beside_deaths):
        return {}
    rest = replace(
        table, header=tuple("" if at in found.values() else cell for at, cell in enumerate(table.header))
    )
    more = {name: rest.find(name) for name in ("deaths", "exposure") if name not in found}
    is_counted = "deaths" in found or more["deaths"] is not None
    if not is_counted or (rate_beside_deaths and "exposure" not in found and more["exposure"] is None):
        more |= {name: rest.find(name) for name in ("rate", DYING) if name not in found}
    return {name: at for name, at in more.items() if at is not None and has_numbers(table.cells[at])}


def _with_units(table: Table, found: dict[str, int]) -> dict[str, int]:
    """Find the measures that are still lacking, under headers with a unit, such as `Rate per 1,000`."""
    if {"deaths", "exposure"} <= set(found) or {"rate", DYING} & set(found):
        return {}
    header = [plain(without_unit(cell)) for cell in table.header]
    for at, cell in enumerate(table.header):
        if at in found.values():
            header[at] = ""
        elif header[at] in (*SYNONYMS["deaths"], "mortality") and per_named(cell):
            header[at] = "rate"
    bare = replace(table, header=tuple(header))
    more = {name: bare.find(name, by_words=False) for name in ("deaths", "exposure") if name not in found}
    if "deaths" not in found and more["deaths"] is None:
        more |= {name: bare.find(name, by_words=False) for name in ("rate", DYING)}
    return {name: position for name, position in more.items() if position is not None}


def without_life_table_functions(table: Table) -> Table:
    """Hide the headers d(x), e(x) and those of commutation columns, which would pass for measures."""
    names = table.names
    given = {plain(name) for name in table.dialect.columns.values()}
    bare = [symbol_in(cell) or plain(without_unit(cell)) for cell in table.header]

    def columns(*wanted: str) -> list[int]:
        return [at for at, name in enumerate(bare) if name in wanted]

    def values(at: int) -> pd.Series:
        return numbers(without_marks(table, {"value": at}, table.cells.index.to_numpy()), [at])[at]

    def alike(one: pd.Series, other: int) -> bool:
        ratio = (one / values(other))[values(other) > 0].dropna()
        return bool(len(ratio) and _ALIKE[0] < ratio.median() < _ALIKE[1])

    dying = columns(*table.dialect.headers(DYING))
    rates = dying + columns(*table.dialect.headers("rate"))
    deaths = columns("dx", "ndx", "d")
    people = columns("ex", "nx")
    counted = [at for at in columns(*table.dialect.headers("deaths")) if at not in deaths]
    functions = []
    if columns("lx", "nlx", "tx"):
        # In a life table, columns headed by words such as "Gestorbene" are its functions too.
        worded = [at for at, cell in enumerate(table.header) if role_of(cell) in ("deaths", "exposure")]
        usual = columns(*table.dialect.headers("deaths"), *table.dialect.headers("exposure"))
        functions = deaths + people + [at for at in worded if at not in usual]
    elif rates and not counted:
        short = [at for at in columns("ex") if values(at).max() <= _LONGEST_LIFE]
        if deaths and short:
            functions = deaths + short
        elif not deaths:
            functions = [
                at
                for at in columns("ex")
                if table.header[at] == "ex" or (at in short and table.header[at] != "Ex")
            ]
    # Dx and Ex are also the usual symbols of counts, and then their ratio is the table's rate.
    for count, exposure in ((d, e) for d in deaths for e in people if functions and rates):
        ratio = (values(count) / values(exposure) / values(rates[-1])).dropna()
        if len(ratio) and ratio.between(0.8, 1.25).mean() > 0.5:
            functions = [at for at in functions if at not in (count, exposure)]
    if dying and (columns("nx", "cx") or len(columns("dx")) > 1 or len(columns("mx")) > 1):
        functions += [at for at in columns("mx") if not alike(values(at), dying[0])]
    hidden = {at for at in functions if names[at] not in given}
    if not hidden:
        return table
    return replace(table, header=tuple("" if at in hidden else cell for at, cell in enumerate(table.header)))
