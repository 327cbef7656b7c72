"""The cohort-component projection of a population at single ages (Preston, Heuveline and Guillot 2001).

Of those aged x on 1 January, the share l(x+1) / L(x) reach their next birthday, and of those the share
L(x+1) / l(x+1) reach the end of the year. Keeping the two steps apart gives the deaths by age at death.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from mortnet.demography.arrays import as_tensor
from mortnet.demography.layout import MemoryLayout
from mortnet.demography.life_table import lived_and_dying
from mortnet.errors import MortnetError
from mortnet.settings.questions import INFANT

#: The share of girls among the newborn, with 105 boys to 100 girls.
GIRLS = 1 / 2.05
# Below this rate, nobody dies to within rounding.
_LEAST_RATE = 1e-12


class PopulationAccounts(NamedTuple):
    """A projected population. Each year, it changes by its births and migrants less its deaths and exits."""

    #: The people [..., year + 1, age] on each 1 January, from the first year to that after the last.
    population: Tensor
    #: The deaths [..., year, age], by age at death.
    deaths: Tensor
    #: The births [..., year].
    births: Tensor
    #: The net migrants [..., year]. No more people emigrate than there are.
    migration: Tensor
    #: Those [..., year] who outlive a last age that is not open.
    exits: Tensor


def project_population(
    population: Tensor,
    rates: Tensor,
    *,
    births: Tensor | None = None,
    fertility: Tensor | None = None,
    migration: Tensor | None = None,
    first_age: int = 0,
    open_age: bool = True,
    sex: str | None = None,
    infant: str = INFANT,
) -> PopulationAccounts:
    """Project a population at single ages. The leading axes of all the arguments broadcast.

    Args:
        population: The people [..., age] on the first 1 January.
        rates: The central death rates [..., year, age].
        births: Those [..., year] who reach the first age.
        fertility: The births [..., year, age] into this population for each year that a person of it lives.
            For women, that is the fertility rate times the share of girls.
        migration: The net migrants [..., year, age]. Half come at the year's start, and half at its end.
        first_age: The first age of the arrays.
        open_age: Whether the last age holds all the older ones, at a constant hazard.
        sex: With `infant`, it chooses the rule for age 0, as in `LifeTable.from_rates`.

    Example:
        >>> accounts = project_population(people, fit.log_rates(range(2020, 2050)).exp().sum(0).T)
        >>> accounts.deaths[-1].sum().backward()
    """
    rates = as_tensor(rates)
    people = as_tensor(population, rates)
    if rates.ndim < 2 or people.shape[-1:] != rates.shape[-1:]:
        raise MortnetError(
            f"the population [..., age] and the rates [..., year, age] must have the same ages, and have "
            f"the shapes {[*people.shape]} and {[*rates.shape]}"
        )
    *_, years, ages = rates.shape
    newborn = _by_year(births, rates, (years,))
    fertile = _by_year(fertility, rates, (years, ages))
    migrants = _by_year(migration, rates, (years, ages))
    inputs = (
        people[..., 0],
        rates[..., 0, 0],
        newborn[0],
        *(part[0][..., 0] for part in (fertile, migrants)),
    )
    leading = torch.broadcast_shapes(*(part.shape for part in inputs))
    rates = rates.expand(*leading, years, ages)
    layout = MemoryLayout.of(rates[..., 0, :])
    stocks = [people.expand(*leading, ages)]
    flows = []
    for year, survival in enumerate(_survival(rates, first_age, open_age, sex, infant)):
        start = stocks[-1]
        moved = rates.new_zeros(leading)
        if migration is not None:
            start, moved = _with_migrants(start, migrants[year] / 2, moved)
        older = survival.to_birthday * start
        born = newborn[year].expand(leading)
        if fertility is not None:
            adults = _one_year_on(survival, start, older, torch.zeros_like(born), layout)[0]
            born = born + (fertile[year] * (start + adults)).sum(-1) / 2
        end, deaths = _one_year_on(survival, start, older, born, layout)
        if migration is not None:
            end, moved = _with_migrants(end, migrants[year] / 2, moved)
        stocks.append(end)
        flows.append((deaths, born, moved, torch.zeros_like(born) if open_age else older[..., -1]))
    deaths_by_year, *totals = zip(*flows, strict=True)
    born, moved, exits = (torch.stack(part, -1) for part in totals)
    return PopulationAccounts(_stacked(stocks, layout), _stacked(deaths_by_year, layout), born, moved, exits)


class _Survival(NamedTuple):
    """One year's shares [..., age] that survive."""

    #: From 1 January to the next birthday. In an open group it is to the end of the year.
    to_birthday: Tensor
    #: From the birthday on which an age is reached to the end of the year.
    to_year_end: Tensor
    is_open: bool


def _survival(rates: Tensor, first_age: int, is_open: bool, sex: str | None, infant: str) -> list[_Survival]:
    count = rates.shape[-1]
    closed = count - is_open
    reaching, lasting = [], []
    if closed:
        widths = [1.0] * closed + [inf] * is_open
        lived, dying = lived_and_dying(
            rates, range(first_age, first_age + count), widths, sex, closed, infant
        )
        surviving = (1 - dying).clamp(min=0)
        lasting.append(surviving.addcmul(lived, dying))
        reaching.append(surviving / lasting[0])
    if is_open:
        hazard = rates[..., closed:].clamp(min=_LEAST_RATE)
        reaching.append((-hazard).exp())
        lasting.append(-(-hazard).expm1() / hazard)
    layout = MemoryLayout.of(rates)
    each_year = zip(layout.cat(reaching).unbind(-2), layout.cat(lasting).unbind(-2), strict=True)
    return [_Survival(*shares, is_open) for shares in each_year]


def _one_year_on(
    survival: _Survival, start: Tensor, older: Tensor, born: Tensor, layout: MemoryLayout
) -> tuple[Tensor, Tensor]:
    """Return the people at the end of a year and its deaths. The `older` have reached their birthday."""
    arriving = layout.cat([born[..., None], older[..., :-1]])
    end = survival.to_year_end * arriving
    deaths = arriving.sub(end).add_(start).sub_(older)
    if survival.is_open:
        end[..., -1] += older[..., -1]
    return end, deaths


def _with_migrants(people: Tensor, migrants: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
    """Return the people after migration, and `moved` plus the net number who migrated."""
    after = (people + migrants).clamp(min=0)
    return after, moved + (after - people).sum(-1)


def _by_year(values: Tensor | None, like: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Return each year's part of values whose last axes broadcast to [year, ...]. None stands for zeros."""
    given = like.new_zeros(()) if values is None else as_tensor(values, like)
    try:
        return given.expand(*given.shape[: -len(shape)], *shape).unbind(-len(shape))
    except RuntimeError as error:
        raise MortnetError(f"the shape {[*given.shape]} does not end in the rates' {[*shape]}") from error


def _stacked(years: Sequence[Tensor], layout: MemoryLayout) -> Tensor:
    """Return [..., year, age] from each year's tensor [..., age], whose order in memory is kept."""
    stored = torch.stack([part.permute(layout.order) for part in years])
    restored = stored.permute(0, *(1 + layout.order.index(axis) for axis in range(len(layout.order))))
    return restored.movedim(0, -2)
