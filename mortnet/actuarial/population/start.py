"""The people at single ages with whom a projection starts."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortnet.actuarial.inputs.people import spread
from mortnet.actuarial.surface import Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.data.axes import Floats
from mortnet.data.pooling import last_exposure_share
from mortnet.demography.population import project_population
from mortnet.demography.table import LifeTable
from mortnet.errors import MortnetError, listing, warn
from mortnet.notices import Notice

# The cohort sizes within age groups are smoothed in this many rounds, by a moving average of this many ages.
_ROUNDS = 4
_WINDOW = 5
_TINY = 1e-200
# A last exposure below this share of the one before may be that of part of a year.
_WHOLE_YEAR = 0.95


def in_single_ages(rows: pd.DataFrame, surface: Surface, grid: AgeGrid, year: int) -> tuple[Floats, float]:
    """Return people [age] on a grid of single ages, and the number at other ages.

    The rows have `age`, `width` and `value`. Each group keeps its number. Within it, the ages follow the life
    table of that year, times cohort sizes that change smoothly from group to group.
    """
    rates = _point_rates(surface, grid, [year])[0]
    stationary = LifeTable.from_rates(rates, grid.ages, grid.widths, surface.data.sex, grid.infant).L
    weights = lived = stationary.numpy().clip(min=_TINY)
    axes = replace(surface.data.axes, ages=grid.ages, age_widths=grid.widths)
    counts = rows.rename(columns={"value": "count"})
    people, outside = spread(counts, axes, weights)
    is_grouped = counts["age"].nunique() < len(grid.ages)
    for _ in range(_ROUNDS if is_grouped else 0):
        sizes = np.pad(np.abs(people) / lived, _WINDOW // 2, mode="edge")
        weights = lived * np.convolve(sizes, np.ones(_WINDOW), mode="valid")
        people, _ = spread(counts, axes, weights)
    return people, outside


def from_exposures(surface: Surface, grid: AgeGrid, year: int) -> Tensor:
    """Return the people [age] on 1 January of a year, from the data's last exposures.

    The exposures are the population in the middle of their period. That population is aged at the point
    forecast's rates, with a constant number reaching the first age.
    """
    data = surface.data
    if data.exposure is None:
        raise MortnetError(f"{data.source} has no exposures; give a population")
    lived = np.nan_to_num(data.exposure) / data.year_step
    last = int(np.flatnonzero(lived.any(0))[-1])
    if (share := last_exposure_share(data)) < _WHOLE_YEAR:
        text = (
            f"the exposure of {data.years[last]} is {share:.0%} of that before it, as if it covered "
            f"part of a year, so the projection starts from the people of {data.years[last - 1]}"
        )
        warn([Notice("partial_year", text, "give a population to include those who have come since")])
        last -= 1
    if last and (lacking := np.isnan(data.exposure[:, last]) & (lived[:, last - 1] > 0)).any():
        text = (
            f"the projection starts with nobody aged {listing(data.ages[lacking].tolist())}, "
            f"as {data.years[last]} has no exposure there"
        )
        warn([Notice("start_ages", text, "give a population")])
    middle = data.years[last] + data.year_step / 2
    years = [*range(year - ceil(year - middle), year)]
    rows = pd.DataFrame({"age": data.ages, "width": data.age_widths, "value": lived[:, last]})
    people = torch.from_numpy(in_single_ages(rows, surface, grid, years[0])[0])
    rates = _point_rates(surface, grid, years)

    projected = partial(
        project_population, first_age=grid.ages[0], open_age=grid.is_open, sex=data.sex, infant=grid.infant
    )
    one_entrant = projected(torch.zeros_like(people), rates, births=people.new_ones(()))
    reaching_year_end = one_entrant.population[1, 0]
    stocks = projected(people, rates, births=people[0] / reaching_year_end).population
    return stocks[-1].lerp(stocks[-2], float(middle % 1))


def _point_rates(surface: Surface, grid: AgeGrid, years: list[int]) -> Tensor:
    """Return the all-cause rates [year, age] of these calendar years, without paths."""
    rates = torch.cat([*surface.yearly_rates(grid, years, paths=False)])
    surface.check(rates[None], grid, [surface.year_of(surface.period_of(year)) for year in years])
    return rates
