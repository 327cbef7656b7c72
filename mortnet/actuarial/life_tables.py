"""Period and cohort life tables of a surface, and what they say of the causes, as DataFrames."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.surface import Surface, Year
from mortnet.data.age_grid import AgeGrid
from mortnet.data.periods import period_of
from mortnet.demography.life_table import life_expectancy
from mortnet.demography.table import LifeTable, arriaga_by_cause
from mortnet.errors import MortnetError

_RADIX = 100_000
_E = "life expectancy"


def period_tables(
    surface: Surface, years: Sequence[int], grid: AgeGrid, groups: int, without: list[int]
) -> Iterator[tuple[Year, LifeTable]]:
    """Tables [draw, age] of the first `groups`."""
    for year in surface.years(years):
        rates = surface.rates(year.total, year.period, grid)
        surface.check(rates[:, :groups], grid, str(surface.label(year.period)))
        table = LifeTable.from_rates(
            rates.nan_to_num(), grid.ages, grid.widths, surface.data.sex, grid.infant
        ).truncated(groups)
        yield year, _deleted(table, _remaining(year, grid, without)[:, :groups]) if without else table


def period_frame(
    surface: Surface, years: Sequence[int], grid: AgeGrid, groups: int, without: list[int]
) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {"year": surface.label(year.period), "age": grid.ages[:groups], **_columns(surface, table)}
        )
        for year, table in period_tables(surface, years, grid, groups, without)
    ]
    return pd.concat(frames, ignore_index=True)


def expectancy_frame(surface: Surface, grid: AgeGrid, groups: int) -> pd.DataFrame:
    frames = [
        pd.DataFrame(
            {
                "year": surface.label(year.period),
                "age": grid.ages[:groups],
                **surface.banded("e", table.e, subject=_E),
            }
        )
        for year, table in period_tables(surface, surface.own_years, grid, groups, [])
    ]
    return pd.concat(frames, ignore_index=True)


def cohort_frame(
    surface: Surface, cohort: int, grid: AgeGrid, own: slice, without: list[int]
) -> pd.DataFrame:
    first = own.start
    ages = grid.ages[own]
    cells = [(cohort + age, first + k) for k, age in enumerate(ages)]
    rates, remaining = along(surface, grid, [cells], without)[0]
    surface.check(rates, grid, f"the cohort of {cohort}", first)
    table = LifeTable.from_rates(rates, ages, grid.widths[own], surface.data.sex, grid.infant)
    columns = _columns(surface, _deleted(table, remaining) if without else table)
    return pd.DataFrame({"year": cohort + np.array(ages), "age": ages, **columns})


def expectancies(
    surface: Surface, starts: Sequence[tuple[int, int]], basis: str, kannisto: bool
) -> dict[str, np.ndarray]:
    """`e`, and of a forecast `lower` and `upper`, for each year and age at its start: of the `period`, or of
    the `cohort`."""
    grid = surface.grid(kannisto, single=True)
    firsts = [(year, grid.position("age", age)) for year, age in starts]
    found = []
    lives = [
        [(year + (at - first) * (basis == "cohort"), at) for at in range(first, len(grid.ages))]
        for year, first in firsts
    ]
    for (year, first), (rates, _) in zip(firsts, along(surface, grid, lives, []), strict=True):
        surface.check(rates, grid, str(year), first)
        own = grid.ages[first:], grid.widths[first:]
        found.append(life_expectancy(rates, *own, surface.data.sex, grid.infant)[:, 0])
    return surface.banded("e", torch.stack(found, 1), subject=_E)


def along(
    surface: Surface, grid: AgeGrid, lives: Sequence[Sequence[tuple[int, int]]], without: list[int]
) -> list[tuple[Tensor, Tensor]]:
    """For each list of calendar years and positions of ages: the rates [draw, cell], and the shares of them
    that are left `without` some causes."""
    forecast = surface.future is not None
    periods = [[period_of(surface.data, year, forecast=forecast) for year, _ in life] for life in lives]
    found: list[list[Tensor]] = [[] for _ in lives]
    for year in surface.years([year for life in lives for year, _ in life]):
        rates = surface.rates(year.total, year.period, grid)
        left = _remaining(year, grid, without) if without else rates.new_ones(()).expand_as(rates)
        for life, own, parts in zip(lives, periods, found, strict=True):
            cells = [at for (_, at), period in zip(life, own, strict=True) if period == year.period]
            parts.append(torch.stack([rates[:, cells], left[:, cells]]))
    draws = max(part.shape[1] for parts in found for part in parts)
    joined = (torch.cat([part.expand(-1, draws, -1) for part in parts], 2) for parts in found)
    return [(both[0], both[1]) for both in joined]


def dying_of_frame(surface: Surface, years: Sequence[int], first: int, grid: AgeGrid) -> pd.DataFrame:
    frames = []
    for year, table in period_tables(surface, years, grid, len(grid.ages), []):
        chance = table.dying_of(year.shares[..., grid.source].movedim(1, 0))[..., first].T
        labels = {"year": surface.label(year.period), "age": grid.ages[first], "cause": surface.data.causes}
        frames.append(pd.DataFrame(labels | surface.banded("probability", chance)))
    return pd.concat(frames, ignore_index=True)


def decomposition_frame(surface: Surface, years: tuple[int, int], first: int, grid: AgeGrid) -> pd.DataFrame:
    """Between two periods, which may be the same, for life expectancy at that position of the data's ages."""
    found = [*period_tables(surface, years, grid, len(grid.ages), [])]
    pairs = [
        (
            LifeTable(table.widths[first:], table.q[:, first:], table.a[:, first:]),
            year.shares[..., grid.source[first:]],
        )
        for year, table in (found[0], found[-1])
    ]
    (before, old), (after, new) = pairs if years[0] <= years[1] else pairs[::-1]
    effect = arriaga_by_cause(before, after, new * after.m[:, None] - old * before.m[:, None])
    # Ages that Kannisto's law has added count with the data's group that holds them.
    group = effect.new_tensor(grid.source[first:], dtype=torch.long) - grid.source[first]
    effect = effect.new_zeros(*effect.shape[:2], int(group[-1]) + 1).index_add(2, group, effect)
    ages = surface.data.ages[grid.source[first] :][: effect.shape[2]]
    labels = pd.MultiIndex.from_product([ages, surface.data.causes], names=["age", "cause"])
    return pd.DataFrame(surface.banded("contribution", effect.mT.flatten(1)), labels).reset_index()


def gain_frame(
    baseline: Surface, scenario: Surface, years: Sequence[int], grid: AgeGrid, name: str = "gain"
) -> pd.DataFrame:
    tables = (period_tables(each, years, grid, len(grid.ages), []) for each in (baseline, scenario))
    frames = [
        pd.DataFrame(
            {
                "year": scenario.label(year.period),
                "age": grid.ages,
                "baseline": old.e[0].numpy(),
                "e": new.e[0].numpy(),
            }
            | scenario.banded(name, new.e - old.e)
        )
        for (year, old), (_, new) in zip(*tables, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)


def _remaining(year: Year, grid: AgeGrid, without: list[int]) -> Tensor:
    """[draw, age]. A path that counts no death of the other causes in a cell takes the point's share."""
    others = [cause for cause in range(year.by_cause.shape[1]) if cause not in without]
    share = year.shares[:, others].sum(1)[:, grid.source]
    return share.where(share > 0, share[:1])


def _deleted(table: LifeTable, remaining: Tensor) -> LifeTable:
    deleted = table.cause_deleted(remaining)
    if not deleted.a.isfinite().all():
        raise MortnetError("without those causes the open age group has no deaths, so lives would never end")
    return deleted


def _columns(surface: Surface, table: LifeTable) -> dict[str, np.ndarray]:
    point = LifeTable(table.widths, table.q[0], table.a[0])
    columns = {name: getattr(point, name).numpy() * (_RADIX if name in "ldLT" else 1) for name in "mqaldLT"}
    return (
        columns
        | surface.banded("e", table.e, "e_", subject=_E)
        | surface.banded("disparity", table.disparity, "disparity_")
    )
