"""An experience split by its rating factors: sums over groups of members, and no member's own row."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mortnet.data.axes import Floats, Integers

#: The name of the factor that is the size of the pension.
AMOUNT = "amount"


@dataclass(frozen=True)
class RatingFactor:
    name: str
    #: The labels of its categories. Those of the `AMOUNT` are the logs of evenly spaced sizes.
    levels: tuple[str, ...] | tuple[float, ...]

    @property
    def is_amount(self) -> bool:
        return self.name == AMOUNT


@dataclass(frozen=True, eq=False)
class RatingCells:
    """The deaths and exposures of each group of members, in the cells where it has any."""

    factors: tuple[RatingFactor, ...]
    #: The position [group, factor] of each group among the levels of each factor.
    levels: Integers
    #: The group of each cell, the first age of its age group, and the first year of its period.
    group: Integers
    age: Integers
    year: Integers
    deaths: Floats
    exposure: Floats

    @property
    def slices(self) -> list[slice]:
        """Each factor's place among the levels of all the factors, one after another."""
        ends = np.cumsum([0, *(len(factor.levels) for factor in self.factors)]).tolist()
        return [slice(start, end) for start, end in pairwise(ends)]

    @property
    def membership(self) -> Floats:
        """Ones [group, level of any factor] where a group has a level, and zeros elsewhere."""
        parts = (np.eye(len(each.levels))[own] for each, own in zip(self.factors, self.levels.T, strict=True))
        return np.hstack([*parts])
