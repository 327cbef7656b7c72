"""Training and validation years for cross-validation. Nothing here imports torch."""

from dataclasses import dataclass

import numpy as np

from mortnet.data.checks import check_fittable
from mortnet.data.container import FEWEST_YEARS, MortalityData, years_with_data
from mortnet.errors import MortnetError, counted


@dataclass(frozen=True)
class Fold:
    training: MortalityData
    validation: MortalityData


def rolling_origin(data: MortalityData, horizon: int, folds: int) -> list[Fold]:
    """Return folds whose origins are one period apart, each validated on the `horizon` years after it.

    All train from the first year, and the last is validated on the last years of the data.
    """
    years = data.axes.years
    steps = data.axes.steps(horizon)
    needed = FEWEST_YEARS + steps + folds - 1
    if len(years) < needed:
        unit = "year" if data.year_step == 1 else "period"
        raise MortnetError(
            f"{counted(folds, 'fold')} at horizon {horizon} need {counted(needed, unit)}, and {data.source} "
            f"has {len(years)}; lower horizon or cv.folds"
        )
    result = []
    for length in range(len(years) - steps - folds + 1, len(years) - steps + 1):
        training = data.select(years=(years[0], years[length - 1]))
        validation = data.select(years=(years[length], years[length + steps - 1]))
        check_fittable(training)
        if not (validation.rates > 0).any():
            raise MortnetError(
                f"{data.source} has no deaths to validate on in {years[length]}-{validation.years[-1]}; "
                "change data.years, horizon or cv.folds"
            )
        result.append(Fold(training, validation))
    return result


@dataclass(frozen=True)
class Block:
    """Periods that are hidden from a fit, by their positions. It is scored on the last of them."""

    first: int
    steps: int

    @property
    def last(self) -> int:
        return self.first + self.steps - 1

    def training(self, data: MortalityData) -> MortalityData:
        return data.without_years(np.isin(np.arange(len(data.years)), range(self.first, self.last + 1)))


def blocks(data: MortalityData, horizon: int, every_length: bool) -> list[Block]:
    """Return every block of `horizon` years that has data before it and in its last year.

    With `every_length`, the shorter blocks are included too.
    """
    steps = data.axes.steps(horizon)
    present = years_with_data(data)
    # The cumulative number of years with data [cause, year + 1]. Each cause needs enough years to be fitted.
    known = np.pad((~data.missing).any(axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    result = []
    for length in range(1 if every_length else steps, steps + 1):
        usable = [
            Block(first, length)
            for first in range(1, len(present) - length + 1)
            if present[first + length - 1]
            and known[:, first].min() > 0
            and (known[:, -1] - known[:, first + length] + known[:, first]).min() >= FEWEST_YEARS
        ]
        if not usable:
            unit = "year" if data.year_step == 1 else "period"
            raise MortnetError(
                f"cv=block at horizon {horizon} needs {counted(steps + FEWEST_YEARS, unit)} with data, and "
                f"{data.source} has {int(known[:, -1].min())}; lower horizon"
            )
        result += usable
    return result
