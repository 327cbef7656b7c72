"""Projects one population on the point forecast and on every path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.inputs.schedules import Schedule
from mortnet.actuarial.population.plan import Plan
from mortnet.actuarial.surface import Surface
from mortnet.actuarial.years_lost import lost_by_each_death
from mortnet.demography.population import project_population
from mortnet.demography.table import LifeTable


class Projected(NamedTuple):
    """Numbers of people, which add up over populations. Draw 0 is the point, and the paths follow it."""

    #: The people [draw, year + 1, 3] on each 1 January: all, those of working age, and the older ones.
    stocks: Tensor
    #: The deaths [draw, year, cause], or the years of life that they lose.
    deaths: Tensor
    #: The births, the net migrants and the exits [draw, year, 3].
    flows: Tensor

    def plus(self, other: "Projected") -> "Projected":
        return Projected(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True)
class YearsLost:
    """Asks for years of life lost in place of deaths: on a `standard`, or else on each year's own table."""

    standard: Schedule | None


def project(
    surface: Surface,
    plan: Plan,
    working_ages: tuple[int, int],
    births: Tensor | None,
    lost: YearsLost | None,
    on_people: Callable[[Tensor], None] | None,
) -> Projected:
    """Project a population by its plan, in blocks of a few years.

    Args:
        births: The births [draw, year], in place of the plan's own.
        on_people: A callback for the people [draw, year, age group] of each block, which are not stored.
    """
    grid = plan.grid
    sex = surface.data.sex
    ages = np.array(grid.ages)
    groups = np.searchsorted(grid.groups[0], ages, side="right") - 1
    is_older = ages > working_ages[1]
    is_working = (ages >= working_ages[0]) & ~is_older
    bands = torch.from_numpy(np.stack([np.ones(len(ages)), is_working, is_older]))
    births = plan.births if births is None else births
    periods = np.array([surface.period_of(year) for year in plan.years])
    people = plan.people
    parts: list[Projected] = []
    for block, rates in surface.blocks_on(grid, plan.years):
        surface.check(rates, grid, [*map(surface.year_of, block.periods)])
        (years,) = np.nonzero(np.isin(periods, block.periods))
        own = slice(years[0], years[-1] + 1)
        # A period of several years has its rates in each of them.
        repeated = slice(None) if len(years) == len(block.periods) else periods[own] - block.periods[0]
        accounts = project_population(
            people,
            rates[:, repeated],
            births=None if births is None else births[..., own],
            fertility=None if plan.fertility is None else plan.fertility[own],
            migration=None if plan.migration is None else plan.migration[own],
            first_age=grid.ages[0],
            open_age=grid.is_open,
            sex=sex,
            infant=grid.infant,
        )
        people = accounts.population[:, -1]
        stocks = accounts.population[:, 1:] if parts else accounts.population
        deaths = accounts.deaths
        if lost is not None:
            table = LifeTable.from_rates(rates[:, repeated], grid.ages, grid.widths, sex, grid.infant)
            deaths = deaths * lost_by_each_death(table, grid, sex, lost.standard)
        if surface.data.axes.by_cause:
            deaths = (block.shares[:, repeated] * _in_groups(deaths, grid.source)[:, :, None]).sum(-1)
        else:
            deaths = deaths.sum(-1, keepdim=True)
        flows = torch.stack([accounts.births, accounts.migration, accounts.exits], -1)
        parts.append(Projected((bands @ stocks.movedim(0, -1)).movedim(-1, 0), deaths, flows))
        if on_people is not None:
            on_people(_in_groups(stocks, groups.tolist()))
    return Projected(*map(_joined, zip(*parts, strict=True)))


def _in_groups(counts: Tensor, groups: Sequence[int]) -> Tensor:
    """Sum counts [draw, year, age] over the ages that have the same position in `groups`."""
    if groups[-1] == len(groups) - 1:
        return counts
    stored = counts.movedim(0, -1)
    sums = stored.new_zeros(len(stored), groups[-1] + 1, len(counts))
    return sums.index_add_(1, counts.new_tensor(groups, dtype=torch.long), stored).movedim(-1, 0)


def _joined(blocks: Sequence[Tensor]) -> Tensor:
    """Join tensors [draw, year, ...] along their years, with the draws side by side in memory."""
    return torch.cat([block.movedim(0, -1) for block in blocks]).movedim(-1, 0)
