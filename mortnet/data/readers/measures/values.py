"""One column of values, whose meaning is given by a column of labels or by the words around the table."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet.data.readers.labels import as_written
from mortnet.data.readers.measures.subjects import check_improvement, check_is_mortality
from mortnet.data.readers.records import DYING, MEASURES, parsed
from mortnet.data.readers.selection import with_labels
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.roles import symbol_in
from mortnet.data.readers.words.titles import measure_named
from mortnet.data.readers.words.units import multiples_named, per_named
from mortnet.data.readers.words.vocabulary import UNIT_HEADERS
from mortnet.errors import listing, quote
from mortnet.notices import Notice

_MOST_MEASURES = 60


def value_column(table: Table) -> int | None:
    """Return the position of the column of values, if the table has none that is headed as a measure."""
    if not table.crossed and any(table.has_header_for(name) for name in MEASURES):
        return None
    if (found := table.find("value")) is None and "total" in table.names:
        return table.names.index("total")
    return found


def by_measure(table: Table, value: int, labels: dict[str, int], role: str) -> Table | None:
    """Pivot the values into a column for each measure, if some column says which each row holds."""
    if (found := _column_of_measures(table, [value, *labels.values()])) is None:
        return None
    column, named = found
    # Beside rates, a bare "Number" is the count behind those rates.
    counts = [label for label in table.labels(column) if table.dialect.role_of(label) == "value"][:1]
    named += counts
    if others := [label for label in table.labels(column) if label not in named and not symbol_in(label)]:
        table = table.noted(
            Notice("rows_chosen", f"left out the rows of {listing(others)}", topic="measures_left_out")
        )
    # A life table's l(x) is kept to show that its deaths are not counts.
    shown = [*named, *(label for label in table.labels(column) if symbol_in(label) == "lx")][:_MOST_MEASURES]
    table = with_labels(table, column, shown)
    kinds = parsed(table, table.cells[column], str)
    place = pd.DataFrame({name: parsed(table, table.cells[at], _spelling) for name, at in labels.items()})
    # Rows that repeat one another stay apart, to be refused as such.
    place["repeat"] = place.assign(kind=kinds).groupby([*place.columns, "kind"], sort=False).cumcount()
    cell = place.groupby(list(place.columns), sort=False).ngroup()
    first = cell.drop_duplicates()
    units = [at for at, name in enumerate(table.names) if name in UNIT_HEADERS and at != column]
    wide = table.where(~cell.duplicated()).with_columns(
        [at for at in range(len(table.header)) if at not in (value, column, *units)]
    )
    for label in shown:
        own = table.where(kinds == label)
        values = own.cells[value].set_axis(cell[own.cells.index]).reindex(first).set_axis(first.index)
        stated = {unit for at in units for unit in own.labels(at) if per_named(unit) or multiples_named(unit)}
        if len(stated) > 1:
            raise table.error(f"its rows have the units {listing(sorted(stated))}; keep one with data.where")
        label = role if label in counts else label
        wide = wide.with_column(
            label + "".join(f" ({unit})" for unit in stated if not per_named(label)), values
        )
    return replace(wide, crossed=False, printed=(*table.printed, *table.header))


def _spelling(label: str) -> str:
    return as_written(label).replace("\u2013", "-").casefold()


def _column_of_measures(table: Table, taken: list[int]) -> tuple[int, list[str]] | None:
    """Return the position of the column that names measures, and those of its labels that do."""
    declared = table.find("measure")
    dialect = table.dialect
    units = [at for at, name in enumerate(table.names) if name in UNIT_HEADERS]
    others = [at for at in range(len(table.header)) if at not in (*taken, *units)]
    found = []
    for at in [declared] if declared is not None and declared not in taken else others:
        labels = table.labels(at)
        named = [label for label in labels if len(label) > 1 and dialect.role_of(label) in MEASURES]
        if len(labels) <= _MOST_MEASURES and "lx" in map(symbol_in, labels):
            # The deaths and the years lived of a life table are not counts.
            named = [label for label in named if dialect.role_of(label) in ("rate", DYING)]
        if named and len(labels) <= _MOST_MEASURES and not dialect.measure:
            found.append((at, named))
        is_subject = at == declared and not all(dialect.role_of(label) == "value" for label in labels)
        if is_subject and not (found or dialect.measure or (len(labels) == 1 and measure_named(labels[0]))):
            raise table.error(
                f"its {table.header[at]} is {listing(labels)}, and no deaths, population or rate; if one is, "
                f"say so as in {quote(f'data.labels.{table.header[at]}.{labels[0]}=deaths')}"
            )
    # Of codes and their names, the names have the units.
    return max(found, key=lambda each: len("".join(each[1])), default=None)


def measure_of_values(table: Table, values: pd.Series, role: str) -> str:
    """Return the measure that the values are.

    The user's word comes first, and then the labels, the sheet, the title and the file's name. Failing those,
    the values are counts if they can be.
    """
    if role == "deaths" and table.dialect.measure:
        return table.dialect.measure
    said = [at for at, name in enumerate(table.names) if name in UNIT_HEADERS or at == table.find("measure")]
    own = [labels[0] for at in said if len(labels := table.labels(at)) == 1]
    # "Persons" is the unit of deaths too.
    texts = [re.sub(r"(?i)\bperson\b", "", text) for text in own] + list(table.headings)
    named = next(filter(None, map(measure_named, texts)), None)
    if named is None:
        check_is_mortality(table, values)
    if (named := named or role) == "deaths" and table.dialect.per not in (None, 1):
        return "rate"
    known = values[values > 0]
    if named == "deaths" and len(known) and np.median(known) < 1 and table.layout.counts_in == 1:
        check_improvement(table)
        raise table.error("its numbers may be rates or probabilities; set data.measure to rate, qx or deaths")
    return named
