"""The value of each life of a book on the point forecast, and the variance that its own lifetime gives it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from mortnet.actuarial.books.idiosyncratic_risk import variance
from mortnet.actuarial.books.lives import MEMBER, SPOUSE, Lives, PointRates
from mortnet.actuarial.books.payments import Payments

# The number of lives that are valued at once.
_CHUNK = 500
# Above this many lives, the backward pass recomputes each chunk, as the graphs would take gigabytes.
_MOST_IN_GRAPH = 30_000


@dataclass(frozen=True)
class EachLife:
    """Values a book life by life, on the point forecast."""

    lives: Lives
    #: The amount [life] at the first payment.
    amount: Tensor
    payments: Payments
    guaranteed: Payments | None

    def flows(self) -> Tensor:
        """Return the value [year] of each year's payments to all the lives."""

        def of_chunk(lives: Tensor) -> Tensor:
            flows = self.amount[lives] @ _Chunk(self, lives).flows()
            return pad(flows, (0, self.payments.years - len(flows)))

        if len(self.amount) > _MOST_IN_GRAPH and torch.is_grad_enabled() and self._point.q.requires_grad:
            # Shared caches are filled first, since a checkpoint must do the same work both times.
            of_chunk(next(self._chunks()))
            parts = [checkpoint(of_chunk, lives, use_reentrant=False) for lives in self._chunks()]
        else:
            parts = [*map(of_chunk, self._chunks())]
        return torch.stack(parts).sum(0)

    def moments(self) -> Tensor:
        """Return the value and its variance [life, 2]."""
        found = self.amount.new_empty(len(self.amount), 2)
        for lives in self._chunks():
            chunk = _Chunk(self, lives)
            found[lives] = torch.stack([chunk.flows().sum(1), chunk.variance()], 1)
        return found * torch.stack([self.amount, self.amount.square()], 1)

    @cached_property
    def _point(self) -> PointRates:
        return PointRates(self.lives, self.payments.years)

    def _chunks(self) -> Iterator[Tensor]:
        """Yield the lives in chunks of similar ages. Lives with a spouse get their own chunks."""
        is_married = self.lives.portfolio.share > 0
        by_age = self._youngest.argsort(stable=True)
        for kind in (is_married, ~is_married):
            if kind.any():
                yield from by_age[kind[by_age]].split(_CHUNK)

    @cached_property
    def _youngest(self) -> Tensor:
        """The cohort [life] of the younger of the member and any spouse."""
        return self.lives.cohort[:, :, 0].amin(1)

    def years_of(self, lives: Tensor) -> int:
        """Return the number of years in which these lives' payments matter. Older lives have fewer."""
        guaranteed = self.guaranteed.schedules.last_year if self.guaranteed else 0
        return max(self.payments.years - int(self._youngest[lives].min()), guaranteed)


class _Chunk:
    """Some lives that are each paid 1 a year. Survival to the share u of a year is `alive` - u `dying`."""

    def __init__(self, whole: EachLife, lives: Tensor) -> None:
        portfolio = whole.lives.portfolio
        years = whole.years_of(lives)
        self._sums = whole.payments.of_lives(lives, years)
        self._member = whole._point.survival(lives, MEMBER, years)
        self._share = portfolio.share[lives, None]
        self._spouse = whole._point.survival(lives, SPOUSE, years) if self._share.any() else None
        #: The sums of the payments that need the member to be alive, and the values of those that do not.
        self._for_life = self._sums
        self._certain = None
        self._start = portfolio.deferred[lives, None]
        if whole.guaranteed is not None:
            guaranteed = whole.guaranteed.of_lives(lives, years)
            self._for_life = self._sums - guaranteed
            self._certain = guaranteed[:, 0]

    def flows(self) -> Tensor:
        """Return the expected value [life, year] of each year's payments. A spouse's chance is S2 - S1 S2."""
        alive, dying = self._member
        flows = self._for_life[:, 0] * alive - self._for_life[:, 1] * dying
        if self._certain is not None:
            year = self._start.long().clamp(max=alive.shape[1] - 1)
            flows = flows + self._certain * (
                alive.gather(1, year) - self._start.frac() * dying.gather(1, year)
            )
        if self._spouse is None:
            return flows
        while_alive, while_dying = (
            self._sums[:, power] * self._spouse[0] - self._sums[:, power + 1] * self._spouse[1]
            for power in (0, 1)
        )
        return flows + self._share * (while_alive * (1 - alive) + while_dying * dying)

    def variance(self) -> Tensor:
        """Return the variance [life] of the present value. All who die in one year are paid the same."""
        paid = _paid_until_death(self._for_life)
        if self._certain is not None:
            has_begun = (torch.arange(1, paid.shape[1] + 1, device="cpu") - self._start).clamp(0, 1)
            paid = paid + self._certain.sum(1, keepdim=True) * has_begun
        if self._spouse is None:
            return variance(paid, self._member[0])
        return variance(paid, self._member[0], (self._share * _paid_until_death(self._sums), self._spouse[0]))


def _paid_until_death(sums: Tensor) -> Tensor:
    """Return the mean value [life, year] of the payments to one who dies in each year."""
    return sums[:, 0].cumsum(1) - sums[:, 1]
