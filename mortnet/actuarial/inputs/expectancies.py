"""A standard life expectancy by age, against which years of life lost are counted."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortnet.actuarial.inputs.schedules import Schedule, read_parts
from mortnet.data.axes import OLDEST
from mortnet.data.readers.by_age import ROLES, AgeTable
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind
from mortnet.errors import MortnetError

EXPECTANCIES = Kind("a standard life table", {**ROLES, "ex": ("ex", "e", "life expectancy")}, [["age"]], "ex")
#: As a standard: each year's own life table.
OWN = "own"


def read_expectancies(source: Source | None, options: Mapping[str, Any] | None) -> Schedule | None:
    """Read `age` and `e`, perhaps by sex. There is nothing to read for the population's `OWN` table."""
    if source is None or (isinstance(source, str) and source == OWN):
        if options:
            raise MortnetError("the options of a standard life table need its file")
        return None
    schedule = Schedule.of_parts(read_parts(source, EXPECTANCIES, options or {}, "years_lost_table."), _years)
    if "year" in schedule.rows and schedule.rows["year"].nunique() > 1:
        raise schedule.table.error(
            "a standard is that of one year; keep one with years_lost_table.where.year"
        )
    return schedule


def _years(part: AgeTable) -> pd.Series:
    years = part.rows["value"]
    part.table.refuse((years < 0) | (years > OLDEST), "this is no life expectancy in years")
    return years
