"""The inputs of a population projection: people, births or fertility, and migrants."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mortnet.actuarial.inputs.people import People, counts_of, is_own_population, read_people
from mortnet.actuarial.inputs.schedules import Schedule, at_single_ages, read_parts
from mortnet.data.readers.by_age import ROLES, AgeTable
from mortnet.data.readers.measures.units import stated_units
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind
from mortnet.errors import MortnetError, quote
from mortnet.settings.kinds import has_labels, is_finite, is_list

BIRTHS = Kind(
    "births or fertility rates",
    {
        **ROLES,
        "births": ("births", "live births"),
        "fertility": ("fertility", "fertility rate", "asfr", "rate", "fx"),
    },
    [["age"]],
    "fertility",
)
MIGRATION = Kind(
    "net migration",
    {**ROLES, "migration": ("migration", "net migration", "migrants", "net migrants")},
    [["age"]],
    "migration",
)
#: A number of births for every year, one for each year, a mapping from years to them, or a table.
Births = float | Sequence[float] | Mapping[int, float] | Source
# No population has had a fertility rate this high at any age.
_HIGHEST_FERTILITY = 0.7


@dataclass(frozen=True)
class Components:
    """The inputs of a projection. Without `people`, it starts from the data's last exposures."""

    people: People | None = None
    births: Schedule | None = None
    fertility: Schedule | None = None
    migration: Schedule | None = None

    @classmethod
    def read(
        cls,
        population: Source | None,
        births: Births | None,
        migration: Source | None,
        options: Mapping[str, Mapping[str, Any] | None],
        by: Sequence[str],
        first_year: int,
    ) -> "Components":
        """Read the tables, each with its `options` under a name such as `births_table`."""
        if is_own_population(population):
            population = None
        for name, table in (("population", population), ("births", births), ("migration", migration)):
            if table is None and options.get(f"{name}_table"):
                raise MortnetError(f"{name}_table is for a file or a DataFrame, {name}")
        of_people, of_births, of_migration = (
            options.get(f"{name}_table") or {} for name in ("population", "births", "migration")
        )
        people = None if population is None else read_people(population, of_people, by_labels=True)
        given = (None, None) if births is None else _read_births(births, of_births, by, first_year)
        if migration is None:
            return cls(people, *given)
        if is_finite(migration):
            raise MortnetError("migration needs ages: give a table with the columns age and migration")
        parts = read_parts(migration, MIGRATION, of_migration, "migration_table.")
        return cls(people, *given, Schedule.of_parts(parts, counts_of))

    @property
    def has_births(self) -> bool:
        return self.births is not None or self.fertility is not None

    @property
    def is_empty(self) -> bool:
        return self.people is None and not self.has_births and self.migration is None

    def readings(self) -> dict[str, str]:
        """Return in words how each table was read."""
        tables = {"births": self.births, "fertility": self.fertility, "migration": self.migration}
        found = {name: f"{table.source}: {table.reading}" for name, table in tables.items() if table}
        if self.people is None:
            return found
        return {"people": f"{self.people.table.source}: {self.people.reading}"} | found


def _read_births(
    given: Any, options: Mapping[str, Any], by: Sequence[str], first_year: int
) -> tuple[Schedule | None, Schedule | None]:
    """Return the numbers of births, or else the fertility rates."""
    parts = read_parts(_as_table(given, first_year), BIRTHS, options, "births_table.", by, listed="births")
    are_counts = parts[0].column.quantity == "births"
    schedule = Schedule.of_parts(parts, _births if are_counts else _fertility)
    if not isinstance(given, str | os.PathLike | pd.DataFrame):
        schedule = replace(schedule, table=replace(schedule.table, source="projection.births"))
    if are_counts:
        return schedule, None
    if at_single_ages(schedule.rows)[0] > 0:
        raise schedule.table.error("it has a fertility rate at age 0; its ages must be those of the mothers")
    return None, schedule


def _as_table(births: Any, first_year: int) -> Any:
    if isinstance(births, pd.DataFrame):
        return births
    if isinstance(births, Mapping) or has_labels(births):
        return pd.DataFrame([*births.items()], columns=["year", "births"])
    if is_finite(births):
        return pd.DataFrame({"births": [births]})
    if isinstance(births, pd.Series) or is_list(births):
        return pd.DataFrame({"year": range(first_year, first_year + len(births)), "births": [*births]})
    if isinstance(births, bool | float):
        raise MortnetError(f"births must be a number or a table, not {quote(births)}")
    return births


def _births(part: AgeTable) -> pd.Series:
    counts = counts_of(part)
    part.table.refuse(counts < 0, "the number of births is negative")
    if "age" in part.rows and 0 < counts.max() < 1:
        raise part.table.error("its births by age are all below 1; a column of rates is called fertility")
    return counts


def _fertility(part: AgeTable) -> pd.Series:
    stated = stated_units(part.records("rate"), "rate", part.column.name)
    per = 1 if part.has_signs else part.table.dialect.per or (stated[0] if len(stated) == 1 else 1)
    rates = part.rows["value"] / per
    part.table.refuse(
        (rates < 0) | (rates > _HIGHEST_FERTILITY),
        "this is no yearly number of births for each woman; births_table.per=1000 reads rates per thousand",
    )
    return rates
