"""Deaths and central exposures by age last birthday and calendar year.

A spell is not split into its years. Its exposure is all the time after its entry, minus all the time after
its exit. Each of those is part of one year and then whole years, so a spell's cost does not depend on its
length.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortnet import limits
from mortnet.actuarial.inputs.calendar import is_leap
from mortnet.actuarial.inputs.members import Spells
from mortnet.data.axes import Floats, Integers

# An exposure below this, a few seconds, is a rounding error in an empty cell.
_NO_TIME = 1e-7


def tabulate(spells: Spells, group: Integers, weights: Mapping[str, Floats]) -> pd.DataFrame:
    """Return `group,year,age,deaths,exposure` for each cell that has any, sorted in that order.

    Args:
        spells: Spells that all have an end.
        group: The number of each spell's group.
        weights: Further weights of the spells, by the suffix of their two columns, such as `_amount`.
    """
    first_year = int(spells.entry.min())
    years = np.arange(first_year, int(spells.exit.max()) + 1)
    # A series is one group's people of one year of birth.
    earliest = spells.birth_year.min()
    cohorts = spells.birth_year.max() - earliest + 1
    series, keys = pd.factorize(group * cohorts + (spells.birth_year - earliest))
    limits.POPULATION_CELLS.check(2 * len(keys) * len(years), "these groups make", "use fewer groups")

    grid = _Grid(spells, series, len(keys), years)
    columns = {}
    for suffix, weight in {"": None, **weights}.items():
        columns[f"deaths{suffix}"] = grid.deaths(weight)
        columns[f"exposure{suffix}"] = grid.exposure(weight)
    is_lived = columns["exposure"] > _NO_TIME
    at, year, had_birthday = cells = np.nonzero(is_lived | (columns["deaths"] > 0))
    labels = {
        "group": keys[at] // cohorts,
        "year": years[year],
        "age": years[year] - (keys[at] % cohorts + earliest) - 1 + had_birthday,
    }
    values = {
        name: column[cells] if name.startswith("deaths") else column[cells].clip(min=0) * is_lived[cells]
        for name, column in columns.items()
    }
    return pd.DataFrame(labels | values).groupby([*labels], as_index=False).sum()


class _Grid:
    """Sums spells into cells [series, year, before and after the birthday]."""

    def __init__(self, spells: Spells, series: Integers, count: int, years: Integers) -> None:
        self._shape = count, len(years)
        self._is_leap = is_leap(years)
        self._birthday = spells.birthday
        first_cell = series * len(years)

        def located(moment: Floats, rows: slice | Integers) -> tuple[Integers, Floats, Floats]:
            """Return the cell of each moment, its share of the year, and that of the year's birthday."""
            whole = moment.astype(np.int64)
            year = whole - years[0]
            birthday = np.where(self._is_leap[year], spells.birthday[1, rows], spells.birthday[0, rows])
            return first_cell[rows] + year, moment - whole, birthday

        #: For the entries and the exits: the cell, and the time that has passed on each side of the birthday.
        self._ends = []
        for moment in (spells.entry, spells.exit):
            cell, share, birthday = located(moment, slice(None))
            before = np.minimum(share, birthday)
            self._ends.append((cell, before, share - before))
        self._died = np.flatnonzero(~np.isnan(spells.death))
        cell, share, birthday = located(spells.death[self._died], self._died)
        self._cell_of_death = 2 * cell + (share >= birthday)

    def deaths(self, weight: Floats | None) -> np.ndarray:
        own = None if weight is None else weight[self._died]
        return np.bincount(self._cell_of_death, own, 2 * np.prod(self._shape)).reshape(*self._shape, 2)

    def exposure(self, weight: Floats | None) -> Floats:
        def weighted(values: Floats) -> Floats:
            return values if weight is None else values * weight

        def summed(cell: Integers, values: Floats | None) -> np.ndarray:
            return np.bincount(cell, values, np.prod(self._shape)).reshape(self._shape)

        (entered, *at_entry), (left, *at_exit) = self._ends
        # The sums over those who have entered by each year's end, and have not left by then.
        present, common, leap = (
            (summed(entered, values) - summed(left, values)).cumsum(1)
            for values in (weight, *map(weighted, self._birthday))
        )
        before_birthday = np.where(self._is_leap, leap, common)
        parts = [
            whole_years - summed(entered, weighted(missed)) + summed(left, weighted(lived))
            for whole_years, missed, lived in zip(
                (before_birthday, present - before_birthday), at_entry, at_exit, strict=True
            )
        ]
        return np.stack(parts, -1)
