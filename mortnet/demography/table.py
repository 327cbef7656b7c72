"""All the columns of a life table, from its q and a."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isinf

import torch
from torch import Tensor

from mortnet.demography.arrays import as_tensor
from mortnet.demography.layout import MemoryLayout, constant_age
from mortnet.demography.life_table import (
    expected_remaining,
    finite_widths,
    gini_of_columns,
    inverse_widths,
    q_and_a,
    shares_dying,
    survivors,
)
from mortnet.settings.questions import INFANT, INFANT_RULE

# Below this, a probability of dying is proportional to its hazard to within rounding.
_TINY = 1e-12


@dataclass(frozen=True)
class LifeTable:
    """A life table, as tensors [..., age] for a radix of 1, differentiable in `q` and `a`.

    An open last group has an infinite width, q = 1 and a = 1/m. Without one, `T` and `e` count only the years
    lived before the table ends.
    """

    widths: Sequence[float]
    q: Tensor
    #: The years lived in a group by those who die there.
    a: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", as_tensor(self.q))
        object.__setattr__(self, "a", as_tensor(self.a, self.q))

    @classmethod
    def from_rates(
        cls,
        rates: Tensor,
        ages: Sequence[int],
        widths: Sequence[float],
        sex: str | None = None,
        infant: str = INFANT,
    ) -> "LifeTable":
        """Make the life table of central death rates [..., age].

        `sex` chooses the rules for infants and children. `infant` is the rule for a at age 0:
        `andreev_kingkade`, `coale_demeny` or `half`.
        """
        infant = INFANT_RULE.check("infant", infant)
        q, a = q_and_a(as_tensor(rates), ages, widths, sex, infant)
        return cls(tuple(widths), q, a)

    @property
    def _width(self) -> Tensor:
        return finite_widths(self.widths, self.q)

    @property
    def _years(self) -> Tensor:
        """L / l, the years lived in a group by each person who enters it."""
        return (self.a * self.q).addcmul_(1 - self.q, self._width)

    @property
    def m(self) -> Tensor:
        """The central death rate."""
        return self.q / self._years

    @cached_property
    def l(self) -> Tensor:  # noqa: E743 - the field's own name
        """The share alive at the start of each group."""
        return survivors(1 - self.q[..., :-1])

    @property
    def d(self) -> Tensor:
        """The share that dies in each group."""
        return self.l * self.q

    @property
    def L(self) -> Tensor:
        """The person-years lived in each group."""
        return self.l * self._years

    @property
    def T(self) -> Tensor:
        """The person-years lived from the start of each group on."""
        return self.l * self.e

    @cached_property
    def e(self) -> Tensor:
        """The life expectancy at the start of each group."""
        return self._expected_remaining(self._years)

    @property
    def e_at_death(self) -> Tensor:
        """The life expectancy that a death in each group loses: e(x + a), with e linear within the group."""
        return self.e.lerp(_next(self.e), self.a * inverse_widths(self.widths, self.q))

    @property
    def disparity(self) -> Tensor:
        """The life expectancy lost at death by those alive now: e-dagger (Vaupel and Canudas-Romo 2003)."""
        return self._expected_remaining(self.e_at_death.mul_(self.q))

    def dying_of(self, share: Tensor) -> Tensor:
        """Return the probability of ever dying of a cause that has this `share` of each group's deaths."""
        return self._expected_remaining(self.q * as_tensor(share, self.q))

    def truncated(self, groups: int) -> "LifeTable":
        """Return the table of the first `groups` age groups."""
        return LifeTable(self.widths[:groups], self.q[..., :groups], self.a[..., :groups])

    def cause_deleted(self, remaining: Tensor) -> "LifeTable":
        """Return the table with only the `remaining` share of each group's hazard (Chiang 1968).

        The causes are taken to be independent.
        """
        remaining = as_tensor(remaining, self.q)
        is_open = self._width == 0
        survive = (1 - self.q).clamp(min=torch.finfo(self.q.dtype).tiny)
        q = -(remaining * survive.log()).expm1()
        # R q / q* tends to this as R or q does to zero.
        limit = self.q.clamp(min=_TINY) / -survive.log().clamp(max=-_TINY)
        ratio = (remaining * self.q / q.clamp(min=_TINY)).where(q > _TINY, limit)
        a = self._width + ratio * (self.a - self._width)
        return LifeTable(
            self.widths, q.where(~is_open, 1.0), a.where(~is_open, self.a / remaining.where(is_open, 1.0))
        )

    def _expected_remaining(self, own: Tensor) -> Tensor:
        return expected_remaining(*torch.broadcast_tensors(own, 1 - self.q))


def _next(values: Tensor) -> Tensor:
    """Return the next group's values [..., age], with zero after the last."""
    return MemoryLayout.of(values).cat([values[..., 1:], constant_age(0.0, values)])


def death_shares(table: LifeTable) -> Tensor:
    """Return the shares [..., age] that die in each group of a table.

    Those who outlive a closed last group are one more entry.
    """
    return table.d if isinf(table.widths[-1]) else shares_dying(table.q)


def gini_coefficient(table: LifeTable, first_age: int) -> Tensor:
    """Return the Gini coefficient [...] of the age at death in a table that begins at `first_age`.

    Those who outlive a closed last group count as dying at its end.
    """
    return gini_of_columns(table.q, table.a, table.l, table.widths, first_age)


def arriaga(before: LifeTable, after: LifeTable) -> Tensor:
    """Return what each group [..., age] adds to the change in life expectancy at the first (Arriaga 1984)."""
    gained = before.l * (after.e - before.e)
    return gained - _next(gained)


def arriaga_by_cause(before: LifeTable, after: LifeTable, change: Tensor) -> Tensor:
    """Return Arriaga's decomposition by cause [..., cause, age].

    Each group's part is shared out by the `change` in each cause's rate [..., cause, age].
    A group's effect is its change in m times a slope that stays finite when the causes' changes cancel. What
    is left comes from a change in a, and is shared by the sizes of the changes.
    """
    change = as_tensor(change, before.q)
    width = before._width
    spare = before._width - before.a
    closed = (
        width
        * (spare + _next(after.e))
        / ((1 + spare * before.m) * (1 + spare * after.m)).where(width > 0, 1.0)
    )
    effect = -(before.l * closed.where(width > 0, before.a * after.a))[..., None, :] * change
    size = change.abs() + _TINY**2
    remainder = arriaga(before, after) - effect.sum(-2)
    return effect + remainder[..., None, :] * size / size.sum(-2, keepdim=True)
