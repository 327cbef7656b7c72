"""The ages and years of a life table or a contract, checked against the data without torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isinf

from mortnet.data.axes import TOTAL, Span, parse_span
from mortnet.data.container import MortalityData
from mortnet.errors import MortnetError, listing
from mortnet.settings.options import LONGEST_HORIZON
from mortnet.settings.questions import AGE, FLAG, YEAR, Contract, Scenario, cause_names, find_causes, optional

Labels = tuple[tuple[int, ...], tuple[float, ...]]

#: Kannisto's law closes a table at this age, and always replaces the rates from the second.
TOP, LAST_KEPT = 110, 95
FIRST_FITTED = 80
_YOUNGEST_FITTED, _FEWEST_GROUPS = 60, 3


def extended_ages(ages: Sequence[int], widths: Sequence[float]) -> Labels:
    """The closed groups that end by 95 as they are, then single ages, and 110+; with their widths."""
    kept = [(age, width) for age, width in zip(ages, widths, strict=True) if age + width <= LAST_KEPT]
    end = int(sum(kept[-1])) if kept else min(ages[0], TOP)
    return (
        (*(age for age, _ in kept), *range(end, TOP + 1)),
        (*(width for _, width in kept), *[1.0] * (TOP - end), inf),
    )


def single_age_labels(ages: Sequence[int], widths: Sequence[float]) -> Labels:
    """Single ages and their widths. An open group stays as it is."""
    is_open = isinf(widths[-1])
    singles = tuple(range(ages[0], ages[-1] + (1 if is_open else int(widths[-1]))))
    return singles, (*[1.0] * (len(singles) - is_open), *[inf] * is_open)


def kannisto_groups(ages: Sequence[int], widths: Sequence[float]) -> list[int]:
    """The positions that the law is fitted to: those from 80, or else the last three."""
    usable = [i for i, width in enumerate(widths) if not isinf(width) or ages[i] >= TOP]
    fitted = [i for i in usable if ages[i] >= FIRST_FITTED]
    fitted = fitted if len(fitted) >= _FEWEST_GROUPS else usable[-_FEWEST_GROUPS:]
    if len(fitted) < _FEWEST_GROUPS or ages[fitted[0]] < _YOUNGEST_FITTED:
        raise MortnetError(
            f"Kannisto's law needs {_FEWEST_GROUPS} closed age groups from {_YOUNGEST_FITTED} on"
        )
    return fitted


@dataclass(frozen=True)
class Grid:
    """The ages of a table: the data's, perhaps extended to 110, and then perhaps split into single years."""

    kannisto: bool
    single: bool
    #: Before any splitting.
    groups: Labels
    ages: tuple[int, ...]
    widths: tuple[float, ...]
    #: For each of the `ages`, the position of the data's group that holds it, or of the last.
    source: list[int]

    @classmethod
    def of(cls, data: MortalityData, kannisto: object, *, single: bool = False) -> "Grid":
        groups = own = data._axes.ages, data._axes.age_widths
        if extended := FLAG.check("kannisto", kannisto):
            kannisto_groups(*own)
            groups = extended_ages(*own)
        ages, widths = single_age_labels(*groups) if single else groups
        return cls(
            extended, single, groups, ages, widths, [sum(age >= each for each in own[0]) - 1 for age in ages]
        )

    @property
    def is_open(self) -> bool:
        return isinf(self.widths[-1])

    def position(self, key: str, age: object) -> int:
        age = AGE.check(key, age)
        if age not in self.ages:
            known = f"{self.ages[0]} to {self.ages[-1]}" if self.single else listing(self.ages)
            raise MortnetError(f"no age group begins at {key}={age}; the table has ages {known}")
        return self.ages.index(age)

    def before(self, until: object, first: int = 0) -> int:
        """The number of groups below that age; all of them for None."""
        if until is None or (until == self.ages[-1] + self.widths[-1] and not self.is_open):
            return len(self.ages)
        if (groups := self.position("until", until)) <= first:
            raise MortnetError(f"until={until} must be above the first age, {self.ages[first]}")
        return groups


def period_of(data: MortalityData, year: int, *, forecast: bool) -> int:
    """The position of the period that holds a calendar year, counted from the first of the data."""
    first, last = int(data.years[0]), int(data.years[-1]) + data.year_step - 1
    if year < first:
        raise MortnetError(f"the year {year} is before the data, which begin in {first}")
    if year > last and not forecast:
        raise MortnetError(
            f"this needs the year {year}, and the data end in {last}; use a forecast, or period rates"
        )
    if year > last + LONGEST_HORIZON:
        raise MortnetError(f"this needs the year {year}, more than {LONGEST_HORIZON} years after the data")
    return (year - first) // data.year_step


def chosen_years(data: MortalityData, years: Span, default: tuple[int, ...], *, forecast: bool) -> list[int]:
    """The first years of the periods that a year, or a span of them, touches."""
    if (ends := parse_span("years", years)) is None:
        return list(default)
    first, last = (period_of(data, year, forecast=forecast) for year in ends)
    return [int(data.years[0]) + period * data.year_step for period in range(first, last + 1)]


def contract_cells(
    data: MortalityData, grid: Grid, contract: Contract, year: int
) -> list[list[tuple[int, int]]]:
    """For each life, the calendar years and the positions of the ages that its value rests on."""
    lives, most = [], None if contract.term is None else contract.deferred + contract.term
    for age in contract.ages:
        positions = range(grid.position(f"{contract.kind}.age", age), len(grid.ages))[:most]
        lives.append([(year + k * (contract.basis == "cohort"), at) for k, at in enumerate(positions)])
        for needed, _ in (lives[-1][0], lives[-1][-1]):
            period_of(data, needed, forecast=True)
    return lives


def scenario_cells(scenario: Scenario, data: MortalityData) -> tuple[list[int], slice]:
    if scenario.by is not None and scenario.by <= data.years[-1]:
        raise MortnetError(f"scenario.by must be after {data.years[-1]}, the last year of the data")
    return find_causes(scenario.causes, data.causes, TOTAL), data._axes.select(
        scenario.ages, None, data.source
    )[1]


@dataclass(frozen=True)
class TableQuestion:
    """Life tables for some `years`, or for a `cohort` from that `first` position of the grid on."""

    grid: Grid
    years: list[int]
    cohort: int | None
    first: int
    #: The position at which they end, and those of the causes to delete.
    end: int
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
    ) -> "TableQuestion":
        grid, born, first = (
            Grid.of(data, kannisto, single=cohort is not None),
            optional(YEAR, "cohort", cohort),
            0,
        )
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
