"""A book's payments, gathered by the years since the valuation date.

With uniform deaths, survival to the fraction u of a year is S - u D. So the value of a year's payments, on
one life or on two, follows from the sums of payment x discount x u^p, for p = 0, 1 and 2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.demography.present_values import log_discount

# A payment this near to the end of a year falls at the start of the next.
_ROUNDING = 1e-9
# The Taylor series of the discount within a year ends at a term this small.
_NEGLIGIBLE = 1e-14
# The number of schedules that are computed at once.
_CHUNK = 1000
# Up to this many kinds of schedule, lives are summed by kind before their payments are laid out by year.
_FEW_KINDS = 250


@dataclass(frozen=True)
class Schedules:
    """The distinct schedules of payments of 1 a year, and the one that each life has.

    Payments rise on the anniversaries of the first, by the inflation of the last whole year of the curve.
    """

    of_life: Tensor
    frequency: Tensor
    #: The years to the first payment.
    first: Tensor
    #: The number of payments, if they are those of a guarantee and not for life.
    count: Tensor | None
    #: Each schedule's kind. A kind [kind, 3] is the year of the first payment, and the limits of its rises.
    kind: Tensor
    kinds: Tensor

    @classmethod
    def of(
        cls, frequency: np.ndarray, first: np.ndarray, rises: np.ndarray, count: np.ndarray | None = None
    ) -> "Schedules":
        counts = np.zeros_like(first) if count is None else count
        of_life, terms = _distinct(np.column_stack([frequency, first, counts, rises]))
        kind, kinds = _distinct(np.column_stack([np.floor(terms[:, 1].numpy() + _ROUNDING), terms[:, 3:]]))
        return cls(of_life, terms[:, 0], terms[:, 1], None if count is None else terms[:, 2], kind, kinds)

    @cached_property
    def last_year(self) -> int:
        """The year of the last payment of a guarantee."""
        assert self.count is not None
        return int((self.first + self.count / self.frequency)[self.count > 0].max()) + 1


def _distinct(rows: np.ndarray) -> tuple[Tensor, Tensor]:
    """Return each row's position among the distinct rows, and the distinct rows."""
    table = pd.DataFrame(rows)
    number = table.groupby([*table], sort=False).ngroup().to_numpy().copy()
    distinct = np.empty((number.max() + 1, rows.shape[1]))
    distinct[number] = rows
    return torch.from_numpy(number), torch.from_numpy(distinct)


def yearly_inflation(inflation: Sequence[float], years: int, like: Tensor) -> Tensor:
    """Return the forward rate of inflation in each coming year, which is 0 without a curve."""
    return (-log_discount(inflation if len(inflation) else 0.0, years, like)[: years + 1].diff()).expm1()


def revaluation(deferred: Tensor, limits: Tensor, inflation: Sequence[float]) -> Tensor:
    """Return the factor [life] by which a pension rises in deferment.

    The floor and the cap [life, 2] hold for the mean yearly rise over the whole deferment.
    """
    whole = deferred.long()
    index = -log_discount(inflation if len(inflation) else 0.0, int(whole.max()) + 1, deferred)
    floor, cap = deferred * limits.T.log1p()
    return index[whole].lerp(index[whole + 1], deferred - whole).clamp(floor, cap).exp()


@dataclass(frozen=True)
class Payments:
    """The discounted payments of some schedules, in each of the first `years` years."""

    schedules: Schedules
    interest: Sequence[float]
    inflation: Sequence[float]
    years: int

    def sums(self, which: Tensor) -> Tensor:
        """Return the sums [schedule, p, year] of these schedules."""
        if self.schedules.count is not None:
            return self._counted_sums(which)
        within = (self._within_years[:, which] @ self._series[1].flatten(1)).unflatten(2, (3, -1))
        now, before = self._discounted_sizes(self.schedules.kind[which])
        return (within[0] * now[:, None]).addcmul_(within[1], before[:, None])

    def of_lives(self, lives: Tensor, years: int) -> Tensor:
        """Return the `sums` [life, p, year] of these lives, in the first `years` years."""
        distinct, which = self.schedules.of_life[lives].unique(return_inverse=True)
        return self.sums(distinct)[..., :years][which]

    def gathered(self, lives: Tensor, cells: Tensor, weights: Tensor, size: int) -> Tensor:
        """Return the `sums` [year, p, cell] of these lives, which have weights [life, n] in some cells."""
        schedule = self.schedules.of_life.take(lives)
        if self.schedules.count is None and len(self.schedules.kinds) <= _FEW_KINDS:
            return self._gathered_by_kind(schedule, cells, weights, size)
        distinct, which = schedule.unique(return_inverse=True)
        keys, order = (which[:, None] * size + cells).flatten().unique(return_inverse=True)
        summed = weights.new_zeros(len(keys)).index_add_(0, order, weights.flatten())
        total = weights.new_zeros(size, 3 * self.years)
        for start in range(0, len(distinct), _CHUNK):
            own = slice(*torch.searchsorted(keys, keys.new_tensor([start, start + _CHUNK]) * size).tolist())
            sums = self.sums(distinct[start : start + _CHUNK]).flatten(1)
            places = torch.stack([keys[own] % size, keys[own] // size - start])
            shape = size, len(sums)
            total.addmm_(
                torch.sparse_coo_tensor(places, summed[own], shape, check_invariants=False, device="cpu"),
                sums,
            )
        return total.view(size, 3, self.years).permute(2, 1, 0).contiguous()

    def _gathered_by_kind(self, schedule: Tensor, cells: Tensor, weights: Tensor, size: int) -> Tensor:
        kinds = len(self.schedules.kinds)
        # Few of the cells have any life.
        is_used = torch.bincount(cells.flatten(), minlength=size) > 0
        used_cells = is_used.nonzero()[:, 0]
        keys = (
            self.schedules.kind.take(schedule)[:, None] * len(used_cells)
            + (is_used.cumsum(0) - 1).take(cells)
        ).flatten()
        parts = [
            weights.new_zeros(kinds * len(used_cells)).scatter_add_(
                0, keys, (weights * own.take(schedule)[:, None]).flatten()
            )
            for own in self._within_years.transpose(1, 2).flatten(0, 1)
        ]
        by_kind = torch.stack(parts).view(2, -1, kinds, len(used_cells)).permute(2, 0, 1, 3)
        sizes = self._discounted_sizes(torch.arange(kinds, device="cpu")).permute(2, 1, 0).flatten(1)
        by_power = (sizes @ by_kind.flatten(0, 1).flatten(1)).unflatten(1, by_kind.shape[2:])
        sums = self._series[1].permute(2, 1, 0) @ by_power
        return sums.new_zeros(self.years, 3, size).index_copy_(2, used_cells, sums)

    @cached_property
    def _log_discount(self) -> Tensor:
        return log_discount(self.interest, self.years, self.schedules.first)[: self.years + 1]

    @cached_property
    def _series(self) -> tuple[Tensor, Tensor]:
        """A force f, and the factors [m, p, year or 1] that turn sums of u^m exp(u f) into those of each p.

        They are the Taylor series of each year's discount about that force. A flat rate needs one term.
        """
        force = self._log_discount.diff()[: self.years if len(self.interest) > 1 else 1]
        middle = (force.max() + force.min()) / 2
        spread = (force - middle).abs().max().item()
        terms = [torch.ones_like(force)]
        while len(force) > 1 and spread ** (len(terms) - 1) / math.factorial(len(terms) - 1) > _NEGLIGIBLE:
            terms.append(terms[-1] * (force - middle) / len(terms))
        return middle, torch.stack(
            [pad(torch.stack(terms), (0, 0, power, 2 - power)) for power in range(3)], 1
        )

    @cached_property
    def _within_years(self) -> Tensor:
        """The sums [this policy year and the last, schedule, m] of u^m exp(u f) over the payments of a year.

        A policy year's payments fall partly in the year of its start, and partly in the next.
        """
        schedules = self.schedules
        force, factors = self._series
        phase = (schedules.first - schedules.kinds[schedules.kind, 0]).clamp(min=0)
        sums = phase.new_zeros(2, len(phase), len(factors))
        for parts in schedules.frequency.unique().tolist():
            of_frequency = (schedules.frequency == parts).nonzero()[:, 0]
            for rows in of_frequency.split(_CHUNK * 100 // int(parts)):
                time = phase[rows, None] + torch.arange(int(parts), device="cpu", dtype=phase.dtype) / parts
                is_late = time >= 1 - _ROUNDING
                share = (time - is_late.to(time)).clamp(min=0)
                worth = torch.stack([~is_late, is_late]) * ((share * force).exp() / parts)
                moments = []
                for _ in factors:
                    moments.append(worth.sum(2))
                    worth = worth * share
                sums[:, rows] = torch.stack(moments, 2)
        return sums

    def _sizes(self, kind: Tensor) -> Tensor:
        """Return the yearly amounts [schedule, year] in the policy year that begins in each year."""
        distinct, which = kind.unique(return_inverse=True)
        first, floor, cap = self.schedules.kinds[distinct, :, None].unbind(1)
        rises = yearly_inflation(self.inflation, self.years, first).clamp(floor, cap)
        level = pad(rises.log1p().cumsum(1), (1, 0))
        at_first = level.gather(1, first.long().clamp(max=self.years))
        is_paid = torch.arange(self.years, device="cpu") >= first
        return ((level[:, :-1] - at_first).exp() * is_paid)[which]

    def _discounted_sizes(self, kind: Tensor) -> Tensor:
        """Return the yearly amounts [this policy year and the last, schedule, year], discounted.

        Each is discounted from the start of its year.
        """
        sizes = self._sizes(kind)
        return torch.stack([sizes, pad(sizes[:, :-1], (1, 0))]) * self._log_discount[:-1].exp()

    def _counted_sums(self, which: Tensor) -> Tensor:
        """Return the `sums` of schedules that end, by adding up their payments one by one."""
        schedules = self.schedules
        assert schedules.count is not None
        count = schedules.count[which].long()
        row = torch.repeat_interleave(count)
        number = torch.arange(len(row), device="cpu") - (count.cumsum(0) - count)[row]
        schedule = which[row]
        since_first = number / schedules.frequency[schedule]
        time = schedules.first[schedule] + since_first
        year = (time + _ROUNDING).long()
        share = (time - year).clamp(min=0)
        policy_year = (schedules.kinds[schedules.kind[schedule], 0] + since_first + _ROUNDING).long()
        discount = self._log_discount[year].lerp(self._log_discount[year + 1], share).exp()
        worth = (
            self._sizes(schedules.kind[which])[row, policy_year] * discount / schedules.frequency[schedule]
        )
        values = torch.stack([worth, worth * share, worth * share.square()], 1)
        sums = values.new_zeros(len(which) * self.years, 3).index_add_(0, row * self.years + year, values)
        return sums.view(len(which), self.years, 3).mT
