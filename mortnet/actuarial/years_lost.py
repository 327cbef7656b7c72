"""Years of life lost: each death counts with the life expectancy at the age at which it comes."""

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.inputs.schedules import Schedule
from mortnet.actuarial.surface import Block, Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.demography.table import LifeTable

_TINY = 1e-200


def lost_by_each_death(table: LifeTable, grid: AgeGrid, sex: str | None, standard: Schedule | None) -> Tensor:
    """Return e(x + a) [draw, period, age], on the table itself or on a standard.

    A standard is linear between its ages and level after the last, and is read at the point forecast's a.
    """
    if standard is None:
        return table.e_at_death
    rows = standard.of(sex, {}, are_counts=False).rows.sort_values("age")
    if rows["age"].iloc[0] > grid.ages[0]:
        raise standard.table.error(f"it begins at age {rows['age'].iloc[0]}, and the data at {grid.ages[0]}")
    return torch.from_numpy(np.interp(np.array(grid.ages) + table.a[:1].numpy(), rows["age"], rows["value"]))


def lost_in_own_groups(surface: Surface, grid: AgeGrid, standard: Schedule | None, block: Block) -> Tensor:
    """Return the years that a death loses [draw, period, age], in the data's own age groups."""
    data = surface.data
    rates = surface.rates(block.total, block.periods, grid)
    surface.check(rates, grid, [*map(surface.year_of, block.periods)])
    table = LifeTable.from_rates(rates, grid.ages, grid.widths, data.sex, grid.infant)
    lost = lost_by_each_death(table, grid, data.sex, standard)
    if not grid.kannisto:
        return lost
    # The ages into which Kannisto's law has split a group count by their deaths.
    is_within = np.array(grid.ages) < data.axes.ages[-1] + data.axes.age_widths[-1]
    groups = torch.from_numpy(np.eye(len(data.ages))[grid.source] * is_within[:, None])
    deaths = table.d.clamp(min=_TINY)
    return (deaths * lost) @ groups / (deaths @ groups).clamp(min=_TINY)
