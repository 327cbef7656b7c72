"""Years of life lost: each death loses the life expectancy at the age of death."""

import numpy as np
import torch
from torch import Tensor

from mortnet.actuarial.inputs.schedules import Schedule
from mortnet.actuarial.surface import Block, Surface
from mortnet.data.age_grid import AgeGrid
from mortnet.demography.table import LifeTable

_TINY = 1e-200


def lost_by_each_death(table: LifeTable, grid: AgeGrid, sex: str | None, standard: Schedule | None) -> Tensor:
    """Return e(x + a) [draw, period, age], from the table itself or from a standard.

    A standard is interpolated linearly, and is constant after its last age. It uses the point forecast's a.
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
    # Where Kannisto's law has split a group, its single ages are weighted by their deaths.
    is_within = np.array(grid.ages) < data.axes.ages[-1] + data.axes.age_widths[-1]
    groups = torch.from_numpy(np.eye(len(data.ages))[grid.source] * is_within[:, None])
    deaths = table.d.clamp(min=_TINY)
    return (deaths * lost) @ groups / (deaths @ groups).clamp(min=_TINY)
