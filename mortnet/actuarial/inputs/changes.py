"""A scenario's change that varies by age and year, from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortnet.actuarial.inputs.schedules import Schedule, at_single_ages, read_parts
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.data.readers.by_age import ROLES, AgeTable
from mortnet.data.readers.sources import Source
from mortnet.data.readers.table import Kind
from mortnet.data.readers.words.units import per_named
from mortnet.settings.questions import CHANGES

CHANGE = Kind("a scenario's changes", {**ROLES, "change": ("change",)}, [["age"]], "change")
# An open age group stands for its first years, which hold most of its deaths.
_YEARS_OF_OPEN_GROUP = 5


@dataclass(frozen=True, eq=False, repr=False)
class ChangeTable:
    schedule: Schedule

    def __repr__(self) -> str:
        return f"as in {self.schedule.source}"

    @property
    def years(self) -> tuple[int, int] | None:
        """The first and the last year of the table of changes, or None if it has no years."""
        years = self.schedule.rows.get("year")
        return None if years is None else (int(years.min()), int(years.max()))

    @property
    def is_cut(self) -> bool:
        return bool(self.schedule.rows["value"].max() <= 0)

    def at(self, data: MortalityData, years: Sequence[int]) -> Floats:
        """Return the change [age, year] in the data's age groups, with NaN in groups that the table lacks.

        A group has the mean change of its single ages. An age that the table lacks counts as unchanged.
        """
        own = self.schedule.of(data.sex, {}, are_counts=False)
        one_per_age = own.rows.drop_duplicates("age") if "age" in own.rows else own.rows
        is_named = ~np.isnan(at_single_ages(one_per_age))
        single = own.yearly(years, lambda rows: np.nan_to_num(at_single_ages(rows)))
        changes = np.full((len(data.ages), len(years)), np.nan)
        for at, (age, width) in enumerate(zip(data.axes.ages, data.axes.age_widths, strict=True)):
            end = age + (int(width) if np.isfinite(width) else _YEARS_OF_OPEN_GROUP)
            ages = np.arange(age, min(end, len(is_named)))
            if is_named[ages].any():
                # A table that ends within the open group holds for all of it.
                changes[at] = single[:, ages if np.isfinite(width) else ages[is_named[ages]]].mean(1)
        if np.isnan(changes).all():
            raise own.table.error(f"it has none of the data's ages, {data.axes.age_span}")
        return changes


def read_changes(source: Source, options: Mapping[str, Any]) -> ChangeTable:
    parts = read_parts(source, CHANGE, options, "scenario_table.", listed="change")
    return ChangeTable(Schedule.of_parts(parts, _shares))


def _shares(part: AgeTable) -> pd.Series:
    per = part.table.dialect.per or max(per_named(part.column.name), default=1)
    shares = part.rows["value"] / (1 if part.has_signs else per)
    part.table.refuse(
        (shares < CHANGES[0]) | (shares > CHANGES[1]),
        "a change is a share, such as -0.3 for 30% lower; scenario_table.per=100 reads per cent",
    )
    return shares
