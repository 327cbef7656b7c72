"""The survival of lives of every whole age, year by year, on the point forecast and on every path."""

from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from mortnet.actuarial.surface import Surface, yearly_q
from mortnet.data.age_grid import AgeGrid
from mortnet.data.table_cells import period_of


def survival(
    surface: Surface, grid: AgeGrid, year: int, first: int, last: int, *, paths: bool = True
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each year from that one on, without end: the shares [cohort, draw] that begin it, and that die in
    it.

    The cohorts are those at the positions `first` to `last` of the grid at the start. In an open group a
    cohort keeps the hazard that it met on entering.
    """
    ages, forecast = len(grid.ages), surface.future is not None
    drawn, now = surface.years(range(year, year + ages - first), paths=paths), None
    alive = surface.past.new_ones(last - first + 1, 1)
    q = by_age = torch.zeros_like(alive)
    for step in count():
        within = max(0, min(len(alive), ages - first - step))
        if within:
            if now is None or now.period != period_of(surface.data, year + step, forecast=forecast):
                rates = surface.rates((now := next(drawn)).total, now.period, grid)
                by_age = yearly_q(rates, grid, surface.data.sex).T
            own = slice(first + step, first + step + within)
            surface.check(rates[:, own], grid, str(year + step), own.start)
            q = torch.cat([by_age[own], q[within:].expand(-1, len(rates))])
        if not grid.is_open:
            alive = torch.cat([alive[:within], torch.zeros_like(alive[within:])])
        dying = alive * q
        yield alive.expand_as(dying), dying
        alive = alive - dying
