"""Reads one quantity by age, such as q, an improvement or a number of people, for each population."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortnet.data.axes import OLDEST
from mortnet.data.readers.choices import Choice
from mortnet.data.readers.labels import as_written, parse_age_of_list, parse_sex, parse_year, without_onwards
from mortnet.data.readers.layouts.general import sex_in_words
from mortnet.data.readers.measures.marks import without_marks
from mortnet.data.readers.measures.subjects import calendar_advice, cohort_problem
from mortnet.data.readers.numbers import is_number, numbers, without_signs
from mortnet.data.readers.opening import open_kind, selected, without_total_rows
from mortnet.data.readers.records import Records, parsed
from mortnet.data.readers.selection import check_used, column_called, column_of_tables, under_heading
from mortnet.data.readers.shapes.melting import stacked
from mortnet.data.readers.shapes.tiers import Heading
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import SYNONYMS, Dialect, Table
from mortnet.data.readers.value_columns import ValueColumn, are_by_year, chosen_columns, label_columns
from mortnet.data.readers.words.titles import name_in_title, sex_named
from mortnet.errors import listing, warn
from mortnet.notices import Notice

#: The roles that every table by age has, beside its quantity. `male` and `female` name its column for each.
ROLES = {
    # The Society of Actuaries' downloads have Row\Column in their corner.
    "age": (*SYNONYMS["age"], "row column"),
    "year": SYNONYMS["year"],
    "sex": SYNONYMS["sex"],
    "male": (),
    "female": (),
}
# The column that says, in a stacked table, which of the chosen columns a row came from.
_ORIGIN = " "
_ANY_YEAR = (0, 0)


@dataclass(frozen=True)
class AgeTable:
    """The numbers of one sex of one population."""

    #: The rows that they came from.
    table: Table
    #: `age` and `year` as intervals, and `value`, indexed as the table is. Without years, `year` is (0, 0).
    rows: pd.DataFrame
    column: ValueColumn
    #: The sex that its rows or its column state.
    sex: str | None
    #: Its labels in the columns that tell the table's populations apart.
    population: Mapping[str, str]
    #: Whether the cells themselves gave the unit, as `0.8%` does. The values are then fractions already.
    has_signs: bool

    @property
    def stated_sex(self) -> str | None:
        """The sex that the rows, the column, the table's name, the sheet or the title state."""
        table = self.table
        return (
            self.sex or sex_named(table.name) or sex_in_words(table) or sex_named(name_in_title(table.title))
        )

    @property
    def has_years(self) -> bool:
        return self.rows["year"].iloc[0] != _ANY_YEAR

    def records(self, measure: str) -> Records:
        """Return the rows as the records of a measure, whose units can then be found."""
        return Records(self.table, self.rows.rename(columns={"value": measure}), self.sex)

    def where(self, kept: pd.Series) -> "AgeTable":
        return replace(self, table=self.table.where(kept), rows=self.rows[kept])


def read_by_age(
    source: Source, dialect: Dialect, looks_right: Callable[[pd.Series], bool], stand_ins: Sequence[str] = ()
) -> list[AgeTable]:
    """Read the quantity of a dialect's kind, and warn of what was left out or assumed.

    `looks_right` and `stand_ins` are as for `chosen_columns`.
    """
    tables, wanted = _chosen_tables(open_kind(source, dialect), dialect)
    found: list[AgeTable] = []
    for table in tables:
        columns, notices = chosen_columns(table, wanted, looks_right, stand_ins)
        table = _stacked(_without_totals(table, columns), columns)
        check_used([table])
        table = _within_lifespan(selected(table))
        _check_calendar_years(table)
        value = len(table.header) - 1
        table = without_marks(table, {"a value": value}, np.zeros(len(table.cells)))
        warn([*table.notes, *notices])
        # Tables that were chosen together are those of the sexes.
        sex = sex_named(f"{table.name}\n{table.sheet or ''}") if len(tables) > 1 else None
        found += _populations(table, columns, sex)
    return found


def _chosen_tables(tables: list[Table], dialect: Dialect) -> tuple[list[Table], str | None]:
    """Return the table that is meant, or one for each sex, and the user's name for its columns.

    Where there is only one table, the option `table` names columns too.
    """
    wanted = tables[0].dialect.table
    column_name = dialect.columns.get(dialect.quantity)
    chosen = []
    is_used = False
    for sheet in dict.fromkeys(table.sheet for table in tables):
        own = [table for table in tables if table.sheet == sheet]
        if len(own) > 1:
            choice = Choice(own[0].source, "table", f"{dialect.prefix}table", by_sex=True)
            chosen += [own[at] for at in choice.among([table.name for table in own], wanted)]
            is_used = True
        elif (at := _unchosen_headings(own[0])) is not None:
            chosen.append(under_heading(own[0], at, wanted or (column_name if own[0].crossed else None)))
            is_used = True
        else:
            chosen += own
    if is_used:
        return chosen, None if chosen[0].crossed and wanted is None else column_name
    return chosen, " ".join(filter(None, (wanted, column_name))) or None


def _unchosen_headings(table: Table) -> int | None:
    """Return the column of the headings that separate several tables, unless `where` already selects by it.

    A heading after which the ages continue, such as "continued", does not start a new table.
    """
    at = column_of_tables(table)
    is_chosen = at in {column_called(table, name) for name in table.dialect.where}
    has_repeats = table.cells[list(label_columns(table).values())].duplicated().any()
    return at if has_repeats and not is_chosen else None


def _without_totals(table: Table, columns: Sequence[ValueColumn]) -> Table:
    return without_total_rows(table, [label_columns(table)["age"]], columns[0].position)


def _within_lifespan(table: Table) -> Table:
    """Leave out the ages beyond the oldest that mortnet knows, to which some tables are extrapolated."""
    ages = pd.to_numeric(table.cells[label_columns(table)["age"]].astype(str), errors="coerce")
    if not (beyond := ages.between(OLDEST + 1, 2 * OLDEST)).any() or not (ages == OLDEST).any():
        return table
    return table.where(~beyond).noted(
        Notice("rows_chosen", f"left out the ages above {OLDEST}", topic="oldest")
    )


def _check_calendar_years(table: Table) -> None:
    """Refuse a table of several years whose words make them years of birth."""
    year = label_columns(table).get("year")
    if year is None or len(table.labels(year)) < 2 or "year" in table.dialect.columns:
        return
    if problem := cohort_problem(table):
        raise table.error(f"{problem}; {calendar_advice(table)}")


def _stacked(table: Table, columns: Sequence[ValueColumn]) -> Table:
    """Stack the chosen columns into one last column, beside the sex and the year that each stood under."""
    labels = label_columns(table)
    positions = [column.position for column in columns]
    stubs = [at for at in range(len(table.header)) if at not in positions]
    moved = dict(enumerate(columns, len(stubs)))
    down = {_ORIGIN: {at: str(at - len(stubs)) for at in moved}}
    if columns[0].sex:
        if "sex" in labels:
            raise table.error("it has a column of sexes, and a sex over its numbers too; keep one")
        down["sex"] = {at: str(column.sex) for at, column in moved.items()}
    if "year" not in labels and are_by_year(columns):
        down["year"] = {at: column.year for at, column in moved.items()}
    long = stacked(table.with_columns([*stubs, *positions]), Heading(list(moved), down))
    if table.lines is not None and long.lines is not None:
        long = replace(long, lines=long.lines.map(table.lines))
    names = dict.fromkeys(column.name for column in columns if column.name)
    return replace(long, header=(*long.header[:-1], " or ".join(names) or "of values"), tiers=())


def _populations(table: Table, columns: Sequence[ValueColumn], sex: str | None) -> Iterator[AgeTable]:
    """Parse a stacked table, and yield the part of each sex and population."""
    labels = label_columns(table.with_columns(range(len(table.header) - 1)))
    value = len(table.header) - 1
    table, divisors = without_signs(table, value)
    has_sign = ~np.isnan(divisors)
    rows = pd.DataFrame({"age": parsed(table, table.cells[labels["age"]], parse_age_of_list, "age")})
    rows["year"] = [_ANY_YEAR] * len(rows)
    if "year" in labels:
        rows["year"] = parsed(table, table.cells[labels["year"]], _parse_year, "year")
    rows["value"] = numbers(table, [value])[value] / np.where(has_sign, divisors, 1)
    keys = pd.DataFrame({"sex": sex or ""}, rows.index)
    if "sex" in labels:
        keys["sex"] = parsed(table, table.cells[labels["sex"]], parse_sex, "sex")
    names = _population_columns(table, rows.assign(sex=keys["sex"])[["age", "year", "sex"]], labels)
    for at in names:
        keys[at] = parsed(table, table.cells[at], as_written)
    origins = table.cells[table.header.index(_ORIGIN)]
    for _, own in keys.groupby([*keys.columns], sort=False):
        kept = keys.index.isin(own.index)
        part = table.where(kept)
        unsigned = kept & ~has_sign & (rows["value"].fillna(0) % 1 != 0).to_numpy()
        part.refuse(
            unsigned[kept] & has_sign[kept].any(), "this number has no % sign, as others in its column have"
        )
        population = {table.header[at]: own[at].iloc[0] for at in names}
        column = columns[int(origins[own.index[0]])]
        yield AgeTable(
            part, rows[kept], column, own["sex"].iloc[0] or None, population, bool(has_sign[kept].any())
        )


def _parse_year(label: str) -> tuple[int, float]:
    return parse_year(without_onwards(label))


def _population_columns(table: Table, places: pd.DataFrame, labels: Mapping[str, int]) -> list[int]:
    """Return the columns of labels, such as a region, that tell apart the rows of one age, year and sex."""
    found = []
    repeats = places.duplicated().sum()
    for at, name in enumerate(table.header[:-1]):
        if not repeats or at in labels.values() or not name.strip():
            continue
        values = table.labels(at)
        is_measure = any(is_number(value) and not as_written(value).isdigit() for value in values)
        wider = places.assign(**{f"column {at}": table.cells[at]})
        if not is_measure and 2 * len(values) <= len(places) and wider.duplicated().sum() < repeats:
            found.append(at)
            places = wider
            repeats = places.duplicated().sum()
    for at in (at for at in found if table.names[at].startswith("dur")):
        raise table.error(
            f"it is a select table, by the durations {listing(table.labels(at))}; keep its ultimate rates, "
            f"by attained age, with {table.dialect.prefix}where.{table.header[at]}"
        )
    table.refuse(places.duplicated(), "this age has a row already")
    return found
