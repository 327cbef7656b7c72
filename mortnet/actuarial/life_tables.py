"""Period and cohort life tables of a surface, and what they say of the causes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.inputs.table_cells import TableQuestion
from mortnet.actuarial.period_tables import period_expectancies, period_tables
from mortnet.actuarial.surface import Block, Surface, label_columns
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import Span
from mortnet.data.labelled import Columns, joined_columns
from mortnet.demography.life_table import life_expectancy
from mortnet.demography.table import LifeTable, arriaga_by_cause
from mortnet.errors import MortnetError
from mortnet.settings.questions import YEAR

#: The cells that one life passes through: calendar years, each with the position of an age on a grid.
Life = Sequence[tuple[int, int]]
Causes = str | Sequence[str] | None
_RADIX = 100_000
_E = "life expectancy"


def life_table(
    surface: Surface,
    years: Span = None,
    cohort: int | None = None,
    without: Causes = None,
    until: int | None = None,
    kannisto: bool = False,
    infant: str | None = None,
) -> Columns:
    """Return the life tables of some years, or of a cohort. The arguments are those of `Fit.life_table`."""
    asked = TableQuestion.of(
        surface.data,
        surface.own_years,
        years,
        cohort,
        without,
        until,
        kannisto,
        forecast=surface.projection is not None,
        infant=surface.infant if infant is None else infant,
    )
    if asked.cohort is None:
        return _period_table(surface, asked)
    return _cohort_table(surface, asked, asked.cohort)


def _period_table(surface: Surface, asked: TableQuestion) -> Columns:
    grid, end = asked.grid, asked.end
    parts = []
    for block, _, whole in period_tables(surface, asked.years, grid, end):
        table = _first_groups(whole, end)
        if asked.without:
            table = _cause_deleted(table, _remaining_share(block, grid, asked.without)[..., :end])
        parts.append(surface.labels(block.periods, age=grid.ages[:end]) | _columns(surface, table))
    return joined_columns(parts)


def _cohort_table(surface: Surface, asked: TableQuestion, cohort: int) -> Columns:
    grid = asked.grid
    own = slice(asked.first, asked.end)
    ages = grid.ages[own]
    life = [(cohort + age, position) for position, age in enumerate(ages, asked.first)]
    rates, remaining = rates_along(surface, grid, [life], asked.without)[0]
    surface.check(rates[:, None], grid, [f"the cohort of {cohort}"], asked.first)
    table = LifeTable.from_rates(rates, ages, grid.widths[own], surface.data.sex, grid.infant)
    columns = _columns(surface, _cause_deleted(table, remaining) if asked.without else table)
    return {"year": cohort + np.array(ages), "age": np.array(ages), **columns}


def period_expectancy(surface: Surface, grid: AgeGrid, groups: int) -> Columns:
    """Return period life expectancy in the surface's default years, from tables cut after `groups` groups."""
    return joined_columns(
        [
            surface.labels(block.periods, age=grid.ages[:groups])
            | surface.banded("e", _first_groups(table, groups).e, subject=_E)
            for block, _, table in period_tables(surface, surface.own_years, grid, groups)
        ]
    )


def expectancies(surface: Surface, starts: Sequence[tuple[int, int]], basis: str, kannisto: bool) -> Columns:
    """Return the `period` or the `cohort` life expectancy for each year and age at its start."""
    return surface.banded("e", expectancy_draws(surface, starts, basis, kannisto), subject=_E)


def expectancy_draws(
    surface: Surface, starts: Sequence[tuple[int, int]], basis: str, kannisto: bool
) -> Tensor:
    """Return the `expectancies` as a tensor [draw, start]."""
    grid = surface.grid(kannisto, single=True)
    firsts = [(year, grid.position("age", age)) for year, age in starts]
    lives = [
        [(year + (at - first) * (basis == "cohort"), at) for at in range(first, len(grid.ages))]
        for year, first in firsts
    ]
    values = []
    for (year, first), (rates, _) in zip(firsts, rates_along(surface, grid, lives, []), strict=True):
        surface.check(rates[:, None], grid, [year], first)
        ages = grid.ages[first:], grid.widths[first:]
        values.append(life_expectancy(rates, *ages, surface.data.sex, grid.infant)[:, 0])
    return torch.stack(values, 1)


def rates_along(
    surface: Surface, grid: AgeGrid, lives: Sequence[Life], without: list[int]
) -> list[tuple[Tensor, Tensor]]:
    """Return each life's rates [draw, cell], and the share of them that remains `without` some causes."""
    cells = [[(surface.period_of(year), age) for year, age in life] for life in lives]
    parts: list[list[Tensor]] = [[] for _ in lives]
    for block, rates in surface.blocks_on(grid, [year for life in lives for year, _ in life]):
        remaining = _remaining_share(block, grid, without) if without else rates.new_ones(()).expand_as(rates)
        places = {period: at for at, period in enumerate(block.periods)}
        for life, own in zip(cells, parts, strict=True):
            periods = [places[period] for period, _ in life if period in places]
            ages = [age for period, age in life if period in places]
            own.append(torch.stack([rates[:, periods, ages], remaining[:, periods, ages]]))
    draws = max(part.shape[1] for own in parts for part in own)
    joined = (torch.cat([part.expand(-1, draws, -1) for part in own], 2) for own in parts)
    return [(both[0], both[1]) for both in joined]


def dying_of(
    surface: Surface, age: int | None, years: Span, kannisto: bool, until: int | None = None
) -> Columns:
    """Return the probability of dying of each cause between `age` (by default the first) and any `until`."""
    grid = surface.grid(kannisto)
    chosen = surface.chosen(years)
    first = position_of(grid, age)
    end = grid.before(until, first)
    parts = []
    for block, _, whole in period_tables(surface, chosen, grid, end):
        table = _first_groups(whole, end)
        shares = block.shares[..., grid.source[:end]].movedim(2, 0)  # [cause, draw, period, age]
        probability = table.dying_of(shares)[..., first].movedim(0, 2)
        labels = surface.labels(block.periods, age=[grid.ages[first]], cause=surface.data.causes)
        parts.append(labels | surface.banded("probability", probability))
    return joined_columns(parts)


def span_of_change(surface: Surface, start: int | None, end: int | None) -> tuple[int, int]:
    """Return the two years that a decomposition compares.

    The defaults are a fit's first and last year, or the last years of the data and of the forecast.
    """
    usual_start = surface.data.axes.years[-1 if surface.projection else 0]
    return (
        usual_start if start is None else YEAR.check("before", start),
        surface.own_years[-1] if end is None else YEAR.check("after", end),
    )


def decomposition(
    surface: Surface, start: int | None, end: int | None, age: int | None, kannisto: bool
) -> Columns:
    """Split the change in life expectancy between two years, which may be the same, by age and cause."""
    years = span_of_change(surface, start, end)
    grid = surface.grid(kannisto)
    first = position_of(grid, age)
    before, after = (_mortality_in(surface, grid, first, year) for year in years)
    return _contributions(surface, grid, first, before, after)


def gap_decomposition(
    one: Surface, other: Surface, year: int, age: int | None, kannisto: bool, *, independent: bool
) -> Columns:
    """Split the life expectancy of `one` minus that of `other` by age and cause.

    `independent` forecasts may have used the same random numbers, so the paths of `other` are shuffled.
    """
    grid = one.grid(kannisto)
    if grid.groups != other.grid(kannisto).groups or one.data.causes != other.data.causes:
        raise MortnetError("a gap needs two populations with the same ages and causes")
    first = position_of(grid, age)
    mine, theirs = (_mortality_in(each, grid, first, year) for each in (one, other))
    draws = {len(mine.shares), len(theirs.shares)} - {1}
    if len(draws) > 1:
        raise MortnetError("a gap needs two forecasts with the same number of paths")
    if independent and len(theirs.shares) > 1:
        order = [0, *(1 + np.random.default_rng(0).permutation(len(theirs.shares) - 1))]
        table = theirs.table
        theirs = _Mortality(LifeTable(table.widths, table.q[order], table.a[order]), theirs.shares[order])
    return _contributions(one if one.projection else other, grid, first, theirs, mine)


class _Mortality(NamedTuple):
    """One year's life table [draw, age], and each cause's share [draw, cause, age] of its deaths."""

    table: LifeTable
    shares: Tensor


def _mortality_in(surface: Surface, grid: AgeGrid, first: int, year: int) -> _Mortality:
    ((block, _, table),) = period_tables(surface, [year], grid)
    own = LifeTable(table.widths[first:], table.q[:, 0, first:], table.a[:, 0, first:])
    return _Mortality(own, block.shares[:, 0][..., grid.source[first:]])


def _contributions(
    surface: Surface, grid: AgeGrid, first: int, start: _Mortality, end: _Mortality
) -> Columns:
    """Split the change in life expectancy from `start` to `end` by age and cause."""
    (before, old), (after, new) = start, end
    effect = arriaga_by_cause(before, after, new * after.m[:, None] - old * before.m[:, None])
    # Ages that Kannisto's law has added count with the data's group that holds them.
    group = effect.new_tensor(grid.source[first:], dtype=torch.long) - grid.source[first]
    effect = effect.new_zeros(*effect.shape[:2], int(group[-1]) + 1).index_add(2, group, effect)
    ages = surface.data.axes.ages[grid.source[first] :][: effect.shape[2]]
    return label_columns(age=ages, cause=surface.data.causes) | surface.banded("contribution", effect.mT)


def gain(baseline: Surface, scenario: Surface, age: int | None, years: Span, kannisto: bool) -> Columns:
    """Return what a scenario adds to period life expectancy, path by path, at one age or at all."""
    grid = scenario.grid(kannisto)
    shown = slice(None) if age is None else slice(at := grid.position("age", age), at + 1)
    chosen = scenario.chosen(years)
    parts = []
    each = (period_expectancies(surface, chosen, grid) for surface in (baseline, scenario))
    for year, old, new in zip(chosen, *each, strict=True):
        points = {"baseline": old[0, shown].numpy().copy(), "e": new[0, shown].numpy().copy()}
        labels = label_columns(year=[year], age=grid.ages[shown])
        parts.append(labels | points | scenario.banded("gain", (new - old)[:, shown]))
    return joined_columns(parts)


def gap(one: Surface, other: Surface, age: int | None, years: Span, kannisto: bool) -> Columns:
    """Return the period life expectancy of `one` minus that of `other`, path by path.

    The default age is the first.
    """
    grid = one.grid(kannisto)
    chosen = one.chosen(years)
    at = position_of(grid, age)
    each = (period_expectancies(surface, chosen, grid) for surface in (one, other))
    gaps = [first[:, at] - second[:, at] for first, second in zip(*each, strict=True)]
    values = torch.stack(torch.broadcast_tensors(*gaps)).T
    return label_columns(year=chosen, age=[grid.ages[at]]) | one.banded("gap", values)


def position_of(grid: AgeGrid, age: int | None) -> int:
    """Return the position of an age on the grid. None stands for the first."""
    return 0 if age is None else grid.position("age", age)


def _first_groups(table: LifeTable, groups: int) -> LifeTable:
    """Return the table cut after `groups` age groups. An uncut table keeps its cached columns."""
    return table if groups == len(table.widths) else table.truncated(groups)


def _remaining_share(block: Block, grid: AgeGrid, without: list[int]) -> Tensor:
    """Return the share [draw, period, age] of the deaths that remains `without` some causes.

    A path on which no death remains takes the point forecast's share.
    """
    others = [cause for cause in range(block.by_cause.shape[2]) if cause not in without]
    share = block.shares[:, :, others].sum(2)[..., grid.source]
    return share.where(share > 0, share[:1])


def _cause_deleted(table: LifeTable, remaining: Tensor) -> LifeTable:
    deleted = table.cause_deleted(remaining)
    if not deleted.a.isfinite().all():
        raise MortnetError("without those causes the open age group has no deaths, so lives would never end")
    return deleted


def _columns(surface: Surface, table: LifeTable) -> Columns:
    point = LifeTable(table.widths, table.q[0], table.a[0])
    columns = {
        name: getattr(point, name).numpy().ravel() * (_RADIX if name in "ldLT" else 1) for name in "mqaldLT"
    }
    return (
        columns
        | surface.banded("e", table.e, "e_", subject=_E)
        | surface.banded("disparity", table.disparity, "disparity_")
    )
