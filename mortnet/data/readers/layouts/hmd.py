"""Period files of the Human Mortality Database and its siblings: counts, rates and life tables.

Their titles are unreliable and their headers all alike, so what a file holds is judged by its numbers.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortnet.data.axes import TOTAL
from mortnet.data.readers.labels import SEXES, parse_age_group, parse_sex, parse_year
from mortnet.data.readers.layouts.general import read_table
from mortnet.data.readers.measures.columns import without_life_table_functions
from mortnet.data.readers.measures.marks import without_marks
from mortnet.data.readers.measures.units import in_persons
from mortnet.data.readers.numbers import numbers
from mortnet.data.readers.records import DYING, MEASURES, Records, choose_sex, parsed, rows_of_sex
from mortnet.data.readers.table import Table
from mortnet.data.readers.words.moments import START, moment_named
from mortnet.data.readers.words.titles import sex_named
from mortnet.data.readers.words.units import per_named
from mortnet.data.readers.words.vocabulary import plain
from mortnet.notices import Notice

# Every period that was observed at all has data at this age; the youngest cohorts do not.
_OLD_AGE = 70


def read_hmd(table: Table, sex: str | None, role: str) -> Records:
    """Read one sex of an HMD file. `role`, deaths or exposure, says what it holds if it has counts."""
    if {plain(table.dialect.columns.get(name, "")) for name in MEASURES} & set(filter(None, table.names)):
        return read_table(table, sex, role)
    year = table.find("year")
    age = table.find("age")
    if (
        year is None
        or age is None
        or not (_is_life_table(table.names) or {"female", "male"} <= set(table.names))
    ):
        raise table.error("an HMD file has the columns Year, Age, Female and Male, or those of a life table")
    if "cohort" in table.names:
        raise table.error("it is by Lexis triangle; use the period file, such as Deaths_1x1.txt")
    borders: tuple[int, ...] = ()
    if role == "exposure":
        table, borders = _after_new_borders(table, year)
    rows = pd.DataFrame(
        {
            "year": parsed(table, table.cells[year], parse_year),
            "age": parsed(table, table.cells[age], parse_age_group, "age"),
            "cause": TOTAL,
        }
    )
    notes: list[Notice] = []
    if _is_life_table(table.names):
        names = without_life_table_functions(table).names
        columns = {
            kind: names.index(name) for kind, name in (("rate", "mx"), (DYING, DYING)) if name in names
        }
        headers = {kind: table.header[at] for kind, at in columns.items()}
        table = without_marks(table, columns, rows["year"])
        for kind, at in columns.items():
            rows[kind] = numbers(table, [at])[at]
        values = rows[measure := next(iter(columns))]
        sexes = _life_table_sexes(table, notes)
        if sexes is not None:
            sex, chosen, left_out = rows_of_sex(table, sexes, sex)
            notes += left_out
            rows = rows[chosen]
            values = values[chosen]
    else:
        present = {table.names.index(name): name for name in SEXES if name in table.names}
        as_rates = table
        for at in present:
            as_rates = without_marks(as_rates, {"rate": at}, rows["year"])
        by_sex = numbers(as_rates, list(present)).rename(columns=present)
        sex = choose_sex(table, list(present.values()), sex)
        measure = "rate" if _are_rates(by_sex) or _said_to_be_rates(table, by_sex, role) else role
        values = by_sex[sex]
        own = table.names.index(sex)
        table = without_marks(table, {measure: own}, rows["year"])
        if measure != "rate":
            values = values.mask(table.cells[own].astype(str) == "0", 0.0)
        headers = {measure: ""}
    if _is_cohort(table, rows[values.notna()].dropna()):
        raise table.error("it is by year of birth (cohort); use the period file, such as Deaths_1x1.txt")
    records = in_persons(Records(table, rows.assign(**{measure: values}), sex, tuple(notes)), headers)
    counted = START if borders or "population size" in table.title.lower() else moment_named(table.title)
    return replace(records, population_at=counted, new_borders=borders) if measure == "exposure" else records


def _after_new_borders(table: Table, year: int) -> tuple[Table, tuple[int, ...]]:
    """Keep the later count where a changed territory is counted twice on one day, as 1959- and 1959+.

    Return the table and the years of those changes.
    """
    borders = tuple(int(label[:-1]) for label in table.labels(year) if re.fullmatch(r"[0-9]{4}\+", label))
    if not borders:
        return table, ()
    labels = table.cells[year].astype(str)
    return table.with_cells(year, labels.str.removesuffix("+")).where(~labels.str.endswith("-")), borders


def _is_life_table(names: list[str]) -> bool:
    return "lx" in names and bool({"mx", "qx"} & set(names))


def _life_table_sexes(table: Table, notes: list[Notice]) -> pd.Series | None:
    if (position := table.find("sex")) is not None:
        return table.cells[position]
    in_name = re.search(r"[fmb](?=lt(per|coh))|(?<![a-z])(fe)?male", table.source.lower())
    # As in "Life tables (period 1x1), Total".
    in_title = "total" if re.search(r"(?i)\),?\s+total\b", table.title) else sex_named(table.title)
    named = in_name[0] if in_name else sex_named(table.sheet or "") or in_title
    if in_name and in_title and parse_sex(in_name[0]) != in_title:
        text = f"{table.source} is read as {parse_sex(in_name[0])} by its name, but titled {in_title}"
        notes.append(Notice("sex_differs", text, topic="sex_in_title"))
    return pd.Series(named, index=table.cells.index) if named else None


def _are_rates(by_sex: pd.DataFrame) -> bool:
    """Return whether these are rates, whose total lies between the sexes and is not their sum."""
    both = by_sex[(by_sex > 0).all(axis=1)]
    if both.empty:
        return False
    if "total" not in both:
        return bool(np.median(both) < 1)
    return bool((both["total"] / (both["female"] + both["male"])).median() < 0.9)


def _said_to_be_rates(table: Table, by_sex: pd.DataFrame, role: str) -> bool:
    """Return whether a stated unit marks rates. Without a total, rates per 1,000 look like counts."""
    said = table.dialect.per not in (None, 1) or per_named(table.title)
    return role == "deaths" and "total" not in by_sex and bool(said)


def _is_cohort(table: Table, known: pd.DataFrame) -> bool:
    """Return whether a table is by cohort: it says so, or its last years have not reached old age."""
    if re.search(r"\bcohort\b", table.title.lower()) or re.search(r"ltcoh|\bc(Mx|Exposures)_", table.source):
        return True
    if known.empty:
        return False
    year, age = (known[axis].map(lambda interval: interval[0]) for axis in ("year", "age"))
    oldest = age.groupby(year).max()
    # The last two years are tested, since a file that was cut short also ends in a year without old ages.
    return len(oldest) > 2 and bool(oldest.iloc[-2:].max() < _OLD_AGE <= age.max())
