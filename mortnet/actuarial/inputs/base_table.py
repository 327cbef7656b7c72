"""Reads a user's base table: q at single ages in one year. Nothing here imports torch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.age_basis import EXACT, OFFSETS, at_exact_ages, bases_named, basis_in_words
from mortnet.actuarial.inputs.by_population import ByPopulation, Sources
from mortnet.data.axes import Floats
from mortnet.data.readers.by_age import ROLES, AgeTable, read_by_age
from mortnet.data.readers.measures.subjects import says_improvement
from mortnet.data.readers.measures.units import in_persons
from mortnet.data.readers.options import READING_OPTIONS, dialect_of
from mortnet.data.readers.table import SYNONYMS, Kind
from mortnet.data.readers.words.titles import sex_named
from mortnet.errors import listing, quote, warn
from mortnet.notices import Notice
from mortnet.settings.questions import optional
from mortnet.settings.rules import Rule

BASE_TABLE = Kind("a base table", {**ROLES, "qx": ("qx", "q", "qy", *SYNONYMS["qx"])}, [["age"]], "qx")
BASE_OPTIONS = (*READING_OPTIONS, "age_basis")
_PREFIX = "base_table."
# The functions of a life table from which q is found if it has none.
_STAND_INS = ("px", "mx", "lx")
_SMALLEST_RADIX = 100
# No population has a median q above this at the ages below 80.
_HIGHEST_Q = 0.3


@dataclass(frozen=True)
class BaseTable:
    source: str
    #: Every single age from the first to the last.
    ages: tuple[int, ...]
    #: The probabilities of dying within a year of those exact ages.
    q: Floats
    #: How the file counts age, as one of `OFFSETS`.
    age_basis: str
    #: How the file was read, in words.
    reading: str
    #: The sex that the file's name or description suggests, if the table itself states none.
    likely_sex: str | None

    def sex_warnings(self, sex: str | None) -> list[Notice]:
        """Warn if the table is used for another sex than the one that it seems to be for."""
        if {sex, self.likely_sex} != {"female", "male"}:
            return []
        text = (
            f"{self.source} is used for the sex {sex}, though its name or description says {self.likely_sex}"
        )
        return [Notice("base_sex", text)]


def read_base(sources: Sources, year: int | None, options: Mapping[str, Any]) -> ByPopulation[BaseTable]:
    """Read a base table for each sex and population.

    Args:
        year: The year to take from a table that has several.
        options: Any of `BASE_OPTIONS`.
    """
    dialect = dialect_of(options, _PREFIX, BASE_TABLE, BASE_OPTIONS)
    basis = optional(Rule(words=tuple(OFFSETS)), f"{_PREFIX}age_basis", options.get("age_basis"))
    read = partial(read_by_age, dialect=dialect, looks_right=looks_like_q, stand_ins=_STAND_INS)
    return ByPopulation.read(sources, _PREFIX, read, partial(_base_table, year=year, basis=basis))


def looks_like_q(values: pd.Series) -> bool:
    """Return whether numbers down the ages are fractions that rise, as q does in any unit."""
    values = values[values > 0]
    third = max(len(values) // 3, 1)
    return bool((values % 1).any() and values.iloc[-third:].mean() > values.iloc[:third].median())


def _base_table(part: AgeTable, year: int | None, basis: str | None) -> BaseTable:
    part = _covered(_of_year(part, year))
    table = part.table
    values, steps = _probabilities(part)
    if (said := says_improvement(f"{table.sheet or ''}\n{table.title}")) and not looks_like_q(values):
        raise table.error(f"it says {quote(said)}, and its numbers do not rise with age as q does")
    # Nobody is left after the first q of 1.
    part = part.where(~(values == 1).shift(fill_value=False).cummax()[part.rows.index])
    q = values[part.rows.index]
    hint = f"; if it is per 1,000 or the like, set {_PREFIX}per" if (q > 1).any() and looks_like_q(q) else ""
    part.table.refuse(q.isna(), "qx is missing")
    part.table.refuse(~q.between(0, 1, inclusive="right"), f"qx must be above 0 and at most 1{hint}")
    ages = _single_ages(part)
    if (typical := q[np.array(ages) < 80].median()) > _HIGHEST_Q:
        text = f"its typical q below age 80 is {typical:.2f}; are these probabilities of dying?"
        warn([table.about(Notice("implausible_rates", text, f"{_PREFIX}per gives their unit"))])
    basis = basis or _stated_basis(part)
    conversion = ", converted to exact ages" if OFFSETS[basis] else ""
    column = f"from {quote(part.column.name)}" if part.column.name else ""
    reading = [
        f"ages {ages[0]} to {ages[-1]} by {basis_in_words(basis)}{conversion}",
        table.name,
        column,
        *steps,
    ]
    likely_sex = None if part.stated_sex else sex_named(table.description) or sex_named(table.source)
    exact = at_exact_ages(q.to_numpy(), basis)
    return BaseTable(table.source, ages, exact, basis, "; ".join(filter(None, reading)), likely_sex)


def _of_year(part: AgeTable, year: int | None) -> AgeTable:
    """Keep the rows of the base table's year, if the table has several years."""
    periods = sorted(set(part.rows["year"]))
    table = part.table
    if len(periods) == 1:
        return part
    own = [
        (start, width) for start, width in periods if year is not None and 0 <= year - start < max(width, 1)
    ]
    if len(own) != 1:
        raise table.error(
            f"it has the years {listing([start for start, _ in periods])}; give one as {_PREFIX}year, "
            f"or keep one with {_PREFIX}where.year"
        )
    warn([table.about(Notice("rows_chosen", f"kept the rows of {year}, the year of the base table"))])
    return part.where(part.rows["year"].isin(own))


def _covered(part: AgeTable) -> AgeTable:
    """Sort the rows by age, and leave out the empty cells and the zeros at either end."""
    rows = part.rows.sort_values("age")
    is_given = rows["value"].notna() if part.column.quantity == "px" else rows["value"].fillna(0) != 0
    if not is_given.any():
        raise part.table.error("qx is missing or 0 at every age")
    rows = rows[is_given.cummax() & is_given[::-1].cummax()[::-1]]
    return replace(part, table=replace(part.table, cells=part.table.cells.loc[rows.index]), rows=rows)


def _probabilities(part: AgeTable) -> tuple[pd.Series, list[str]]:
    """Return q for one person, and in words the steps that led to it."""
    table = part.table
    values = part.rows["value"]
    is_named = {"qx", "male", "female"} & set(table.dialect.columns)
    quantity = "qx" if is_named else part.column.quantity
    # Old tables give the survivors, whatever their file calls them.
    if len(values) > 2 and values.iloc[0] >= _SMALLEST_RADIX and (values.diff() > 0).mean() < 0.1:
        quantity = "lx"
    steps = ["its signs give the unit"] if part.has_signs else []
    if quantity != "lx" and not part.has_signs:
        records = in_persons(part.records("qx"), {"qx": part.column.name})
        warn(records.notes)
        values = records.rows["qx"]
        steps = list(records.preparation)
    if quantity not in _STAND_INS:
        return values, steps
    step = f"q is found from its {quantity}"
    text = f"its numbers are {quantity} and not qx, so q is found from them"
    warn([table.about(Notice("derived_q", text))])
    if quantity == "px":
        return 1 - values, [*steps, step]
    if quantity == "mx":
        return (values / (1 + values / 2)).clip(upper=1), [*steps, step]
    table.refuse(values.diff() >= 0, "the survivors do not fall to this age, so they give no q above 0")
    return 1 - values.shift(-1, fill_value=0) / values, [f"{step}, and is 1 at its last age"]


def _single_ages(part: AgeTable) -> tuple[int, ...]:
    ages = np.array([start for start, _ in part.rows["age"]])
    widths = np.array([width for _, width in part.rows["age"]])
    part.table.refuse((widths > 1) & np.isfinite(widths), "this is an age group, and single ages are needed")
    gaps = np.flatnonzero(np.diff(ages) != 1)
    if len(gaps) > 1 and len(gaps) >= len(ages) / 2:
        raise part.table.error(f"it has the ages {listing(ages.tolist())}, and single ages are needed")
    for gap in gaps[:1]:
        raise part.table.error(f"it lacks age {ages[gap] + 1}")
    return tuple(ages.tolist())


def _stated_basis(part: AgeTable) -> str:
    """Return the age basis that the nearest words state, and warn if the table must then be converted."""
    table = part.table
    age = table.header[table.find("age") or 0]
    # Further lines of a long title may tell how the table was derived from one on another basis.
    title = [*table.title.strip().splitlines()[:1], table.title]
    texts = (part.column.name, age, table.name, table.sheet or "", *title, table.description, table.source)
    named = next(filter(None, map(bases_named, texts)), [EXACT])
    option = f"{_PREFIX}age_basis"
    if len(named) > 1:
        said = " and of ".join(map(basis_in_words, named))
        raise table.error(f"it speaks of {said}; {option} says which holds")
    if OFFSETS[named[0]]:
        text = f"it is by {basis_in_words(named[0])}, so its q are moved by half a year to exact ages"
        warn([table.about(Notice("age_basis", text, f"{option}=exact keeps them as they are"))])
    return named[0]
