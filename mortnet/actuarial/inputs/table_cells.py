"""The ages and years of a life table or a contract, checked against the data without torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import TOTAL, Floats, Integers, Mask, Span
from mortnet.data.container import MortalityData
from mortnet.data.periods import chosen_years, period_of
from mortnet.errors import MortnetError
from mortnet.settings.questions import INFANT, YEAR, Contract, cause_names, find_causes, optional

# Below this age, a cell without a rate is a gap in the data rather than the end of life.
_FIRST_EMPTY_AGE = 80
# Without exposures, a missing rate from this age on is taken to mean that nobody lived.
_CENTENARIAN = 100


def whole_ages(ages: Sequence[float], grid: AgeGrid) -> list[int]:
    """Return the whole ages just below and above each of these exact ages, up to the grid's last age."""
    ends = ((math.floor(age), max(math.floor(age), min(math.ceil(age), grid.ages[-1]))) for age in ages)
    return [*dict.fromkeys(whole for both in ends for whole in both)]


def contract_cells(
    data: MortalityData, grid: AgeGrid, contract: Contract, year: int
) -> list[list[tuple[int, int]]]:
    """Return the calendar years and the positions of the ages that a value rests on, at each `whole_ages`."""
    lives = []
    most = None if contract.term is None else contract.deferred + contract.term
    for age in whole_ages(contract.ages, grid):
        positions = range(grid.position(f"{contract.kind}.age", age), len(grid.ages))[:most]
        lives.append([(year + k * (contract.basis == "cohort"), at) for k, at in enumerate(positions)])
        for needed, _ in (lives[-1][0], lives[-1][-1]):
            period_of(data, needed, forecast=True)
    return lives


@dataclass(frozen=True)
class TableQuestion:
    """Life tables for some `years`, or for a `cohort` from that `first` position of the grid on."""

    grid: AgeGrid
    years: list[int]
    cohort: int | None
    first: int
    #: The position on the grid at which the tables end.
    end: int
    #: The positions of the causes to delete.
    without: list[int]

    @classmethod
    def of(
        cls,
        data: MortalityData,
        default_years: tuple[int, ...],
        years: Span,
        cohort: object,
        without: object,
        until: object,
        kannisto: object,
        *,
        forecast: bool,
        infant: object = INFANT,
    ) -> "TableQuestion":
        grid = AgeGrid.of(data, kannisto, single=cohort is not None, infant=infant)
        born = optional(YEAR, "cohort", cohort)
        first = 0
        deleted = [] if without is None else find_causes(cause_names("without", without), data.causes, TOTAL)
        if len(deleted) == len(data.causes):
            raise MortnetError("without= must leave some cause of death")
        if born is not None:
            if years is not None:
                raise MortnetError("a life table is for years or for a cohort, not for both")
            if (first := max(0, int(data.years[0]) - born - grid.ages[0])) >= len(grid.ages):
                raise MortnetError(
                    f"the cohort of {born} had left the table before the data begin, in {data.years[0]}"
                )
            period_of(data, born + grid.ages[grid.before(until, first) - 1], forecast=forecast)
        chosen = chosen_years(data, years, default_years, forecast=forecast)
        return cls(grid, chosen, born, first, grid.before(until, first), deleted)

    def closing_ages(self, data: MortalityData) -> dict[int, int | None]:
        """Return, for the cohort or each year, any age at which the observed rates must close its table."""
        if self.grid.kannisto:
            return {}
        own = range(self.first, self.end)
        total = data.rates.sum(0)
        groups = [self.grid.source[at] for at in own]
        is_open = self.grid.is_open and self.end == len(self.grid.ages)
        if self.cohort is None:
            met = {year: [year] * len(own) for year in self.years}
        else:
            met = {self.cohort: [self.cohort + self.grid.ages[at] for at in own]}
        periods = {label: (np.array(years) - data.years[0]) // data.year_step for label, years in met.items()}
        unlived = data.ages[:, None] >= _CENTENARIAN if data.exposure is None else data.exposure == 0
        unlived = np.broadcast_to(unlived, total.shape)
        return {
            label: _closing_age(data.ages[groups], total[groups, at], unlived[groups, at], is_open)
            for label, at in periods.items()
        }


def _closing_age(ages: Integers, rates: Floats, unlived: Mask, is_open: bool) -> int | None:
    """Return the last age with deaths before the first without a rate, or None if no closing is needed."""
    end = None
    if np.isnan(rates).any():
        end = int(np.isnan(rates).argmax())
        if ages[end] < _FIRST_EMPTY_AGE or not (unlived[end] or np.isnan(rates[end:]).all()):
            return None
    elif rates[-1] > 0 or not is_open:
        return None
    with_deaths = np.flatnonzero(rates[:end] > 0)
    return int(ages[with_deaths[-1]]) if len(with_deaths) else None
