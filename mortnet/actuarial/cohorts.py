"""The survival of lives of every whole age, year by year, on the point forecast and on every path."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice

import torch
from torch import Tensor

from mortnet.actuarial.surface import ENDING, Surface, yearly_q
from mortnet.data.age_grid import AgeGrid
from mortnet.errors import MortnetError

# Payments in an open age group are followed until they have fallen by this many powers of e, if its hazard
# were this share of the point forecast's.
_POWERS = 23.0
_LOW_HAZARD = 0.6
_LONGEST_TAIL = 1000


@dataclass(frozen=True)
class Cohorts:
    """The cohorts of one population that hold a book's lives, at the positions `first` to `last` of its
    grid."""

    surface: Surface
    grid: AgeGrid
    year: int
    first: int
    last: int

    def survival(self, *, paths: bool = True) -> Iterator[tuple[Tensor, Tensor]]:
        return _survival(self.surface, self.grid, self.year, self.first, self.last, paths=paths)

    def point(self, years: int) -> Tensor:
        """Return the survival [cohort, alive and dying, year] on the point forecast."""
        return torch.stack([torch.cat(pair, 1) for pair in islice(self.survival(paths=False), years)], 2)

    @cached_property
    def in_table(self) -> Tensor:
        """The `point` survival until the youngest have reached the last age."""
        return self.point(len(self.grid.ages) - self.first)

    @cached_property
    def last_q(self) -> Tensor:
        """The probability [cohort] of dying at the last age, or 1 if nobody gets there."""
        rows = torch.arange(self.last + 1 - self.first, device="cpu")
        alive, dying = self.in_table[rows, :, -1 - rows].T
        return (dying / alive).nan_to_num(1.0)

    def years(self, shrinking: float) -> int:
        """Return the years in which payments count, if a survivor's lose value at that rate in the end."""
        if not self.grid.is_open:
            return self.in_table.shape[2]
        hazard = -math.log1p(-min(self.last_q.min().item(), ENDING))
        if (shrinking + hazard) * _LONGEST_TAIL < _POWERS / 2:
            raise MortnetError(
                f"at this interest and escalation, payments after age {self.grid.ages[-1]} hardly shrink; "
                "kannisto=true extends the table to 110"
            )
        decay = max(shrinking + _LOW_HAZARD * hazard, _POWERS / _LONGEST_TAIL)
        return self.in_table.shape[2] + math.ceil(_POWERS / decay)


def _survival(
    surface: Surface, grid: AgeGrid, year: int, first: int, last: int, *, paths: bool = True
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield, for each year from that one on, the shares [cohort, draw] that begin it and that die in it.

    The cohorts are those at the positions `first` to `last` of the grid at the start. In an open group a
    cohort keeps the hazard that it met on entering. The years never end.
    """
    ages = len(grid.ages)
    blocks = surface.blocks_on(grid, range(year, year + ages - first), paths=paths)
    by_period: dict[int, Tensor] = {}
    alive = surface.past.new_ones(last - first + 1, 1)
    q = torch.zeros_like(alive)
    for step in count():
        within = max(0, min(len(alive), ages - first - step))
        if within:
            if (period := surface.period_of(year + step)) not in by_period:
                block, rates = next(blocks)
                by_period = dict(zip(block.periods, rates.unbind(1), strict=True))
            own = slice(first + step, first + step + within)
            met = by_period[period][:, own]
            surface.check(met[:, None], grid, [year + step], own.start)
            own_grid = replace(grid, ages=grid.ages[own], widths=grid.widths[own])
            q = torch.cat([yearly_q(met, own_grid, surface.data.sex).T, q[within:].expand(-1, len(met))])
        if not grid.is_open:
            alive = torch.cat([alive[:within], torch.zeros_like(alive[within:])])
        dying = alive * q
        yield alive.expand_as(dying), dying
        alive = alive - dying
