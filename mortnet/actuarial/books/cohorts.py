"""The probabilities of dying at every whole age, year by year, on the point forecast and on paths."""

import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

import torch
from torch import Tensor

from mortnet.actuarial.surface import CLOSING_Q, Surface, yearly_q
from mortnet.adjustments.reference.rating import age_term
from mortnet.data.age_grid import AgeGrid
from mortnet.errors import MortnetError
from mortnet.settings.days import share_of_year

# Payments in an open age group are followed until the log of their value has fallen by this much.
_LOG_DECAY = 23.0
# That time is found at this share of the point forecast's hazard, to allow for paths with low mortality.
_LOW_HAZARD = 0.6
_LONGEST_TAIL = 1000


@dataclass(frozen=True)
class Cohorts:
    """The cohorts of one population that hold a book's lives, at the positions `first` to `last` of a grid.

    Each cohort has its birthday on the valuation date. A year of age that spans two calendar years has the
    time-weighted mean of their rates.
    """

    surface: Surface
    grid: AgeGrid
    date: datetime.date
    first: int
    last: int

    def __len__(self) -> int:
        return self.last + 1 - self.first

    @property
    def draws(self) -> int:
        """The number of paths, plus one for the point forecast."""
        projection = self.surface.projection
        return 1 + projection.path_count if projection and self.surface.with_paths else 1

    @property
    def years_in_table(self) -> int:
        """The years until the youngest cohort has passed the last age. After that, no cohort's q changes."""
        return len(self.grid.ages) - self.first

    def dying(self, block: int) -> Iterator[Tensor]:
        """Yield q [year, cohort, draw] in the `years_in_table`, for `block` years at a time."""
        if self.draws == 1:
            yield from self._in_table.T[..., None].split(block)
            return
        each_year = self._each_year(paths=True)
        while some := [q.expand(-1, self.draws) for q in islice(each_year, block)]:
            yield torch.stack(some)

    def point(self, years: int) -> Tensor:
        """Return q [cohort, year] on the point forecast."""
        return continued(self._in_table, years)

    def reached(self, years: int) -> Tensor:
        """Return a mask [cohort, year] that is false once a cohort has passed the end of a closed table."""
        return (self._positions(years) < len(self.grid.ages)) | self.grid.is_open

    def age_terms(self, years: int) -> Tensor:
        """Return the age terms [cohort, year] that multiply a rating factor's slope over age."""
        position = self._positions(years).clamp(max=len(self.grid.ages) - 1)
        return age_term(position.double() + self.grid.ages[0] + 0.5)

    @property
    def is_closed(self) -> bool:
        """Whether all of the oldest cohort die within the table."""
        return bool(self._in_table[-1].max() > CLOSING_Q)

    def years(self, net_force: float, lowest_factor: float) -> int:
        """Return the number of years after which payments are negligible.

        Args:
            net_force: The long-run force of interest, net of the increases in payments.
            lowest_factor: The lowest factor on any life's probability of dying.
        """
        in_table = self.years_in_table
        if not self.grid.is_open:
            return in_table
        hazard = -math.log1p(-min(lowest_factor * self._in_table[:, -1].min().item(), CLOSING_Q))
        if (net_force + hazard) * _LONGEST_TAIL < _LOG_DECAY / 2:
            raise MortnetError(
                f"at this interest and escalation, payments after age {self.grid.ages[-1]} hardly shrink; "
                "kannisto=true extends the table to 110"
            )
        decay = max(net_force + _LOW_HAZARD * hazard, _LOG_DECAY / _LONGEST_TAIL)
        return in_table + math.ceil(_LOG_DECAY / decay)

    def _positions(self, years: int) -> Tensor:
        at_start = torch.arange(self.first, self.last + 1, device="cpu")
        return at_start[:, None] + torch.arange(years, device="cpu")

    @cached_property
    def _in_table(self) -> Tensor:
        """The point forecast's q [cohort, year] in the `years_in_table`."""
        return torch.cat([*self._each_year(paths=False)], 1)

    def _each_year(self, *, paths: bool) -> Iterator[Tensor]:
        """Yield q [cohort, draw] for each of the `years_in_table`. A cohort keeps the q of its last age."""
        grid = self.grid
        surface = self.surface
        ages = len(grid.ages)
        q = surface.past.new_zeros(len(self), 1)
        for step, rates in enumerate(self._rates(self.years_in_table, paths)):
            own = slice(self.first + step, min(self.last + 1 + step, ages))
            met = rates[:, own]
            surface.check(met[:, None], grid, [self.date.year + step], own.start)
            own_grid = replace(grid, ages=grid.ages[own], widths=grid.widths[own])
            q = torch.cat(
                [yearly_q(met, own_grid, surface.data.sex).T, q[met.shape[1] :].expand(-1, len(met))]
            )
            yield q

    def _rates(self, years: int, paths: bool) -> Iterator[Tensor]:
        """Yield the rates [draw, age] in each of the first `years` years from the valuation date."""
        later = share_of_year(self.date)
        calendar = range(self.date.year, self.date.year + years + bool(later))
        by_year = self.surface.yearly_rates(self.grid, calendar, paths=paths)
        if not later:
            return by_year
        return (torch.lerp(this, following, later) for this, following in pairwise(by_year))


def rated(q: Tensor, log_hazard: Tensor | None, percentage: Tensor | float) -> Tensor:
    """Return q with its hazard multiplied by exp(`log_hazard`), and the result by the factor `percentage`.

    The result is at most 1, and a q of 1 stays 1.
    """
    is_factor = not isinstance(percentage, float) or percentage != 1
    own = q
    if log_hazard is not None:
        own = -((-q.clamp(max=CLOSING_Q)).log1p() * log_hazard.exp()).expm1()
    if is_factor:
        own = (own * percentage).clamp(max=1)
    return own if own is q or q.max() < CLOSING_Q else own.where(q < CLOSING_Q, q)


def continued(q: Tensor, years: int) -> Tensor:
    """Return q [..., year] cut or extended to `years` years, by repeating its last year."""
    more = q[..., -1:].expand(*q.shape[:-1], max(0, years - q.shape[-1]))
    return torch.cat([q[..., :years], more], -1)
