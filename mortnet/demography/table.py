"""All the columns of a life table, from its q and a."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isinf

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.demography.arrays import as_tensor
from mortnet.demography.life_table import lived_and_dying, to_come
from mortnet.settings.questions import INFANT, INFANT_RULE

# Below this, a probability of dying is proportional to its hazard to within rounding.
_TINY = 1e-12


@dataclass(frozen=True)
class LifeTable:
    """Tensors [..., age] for a radix of 1, differentiable in `q` and `a`.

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
        """From central death rates [..., age]. `sex` chooses the rules for infants and children.

        `infant` is the rule for a at age 0: `andreev_kingkade`, `coale_demeny` or `half`.
        """
        rates = as_tensor(rates)
        closed = len(ages) - isinf(widths[-1])
        infant = INFANT_RULE.check("infant", infant)
        a, q = lived_and_dying(rates, ages, widths, sex, closed, infant) if closed else (rates[..., :0],) * 2
        rest = rates[..., closed:]
        return cls(
            tuple(widths),
            torch.cat([q.clamp(max=1), torch.ones_like(rest)], -1),
            torch.cat([a, 1 / rest], -1),
        )

    @property
    def _width(self) -> Tensor:
        """Nobody lives through an open group, so zero may stand for its width."""
        return self.q.new_tensor([0 if isinf(width) else width for width in self.widths])

    @property
    def _years(self) -> Tensor:
        """L / l."""
        return self._width * (1 - self.q) + self.a * self.q

    @property
    def m(self) -> Tensor:
        return self.q / self._years

    @cached_property
    def l(self) -> Tensor:  # noqa: E743 - the field's own name
        return pad((1 - self.q[..., :-1]).cumprod(-1), (1, 0), value=1.0)

    @property
    def d(self) -> Tensor:
        return self.l * self.q

    @property
    def L(self) -> Tensor:
        return self.l * self._years

    @property
    def T(self) -> Tensor:
        return self.l * self.e

    @cached_property
    def e(self) -> Tensor:
        return self._to_come(self._years)

    @property
    def disparity(self) -> Tensor:
        """e-dagger (Vaupel and Canudas-Romo 2003): the life expectancy lost at death, by those alive now."""
        share = (self.a / self._width.clamp(min=1)).where(self._width > 0, 0.0)
        return self._to_come(self.q * self.e.lerp(_next(self.e), share))

    def dying_of(self, share: Tensor) -> Tensor:
        """The probability of dying, then or later, of a cause with this `share` of each group's deaths."""
        return self._to_come(self.q * as_tensor(share, self.q))

    def truncated(self, groups: int) -> "LifeTable":
        """Its first groups."""
        return LifeTable(self.widths[:groups], self.q[..., :groups], self.a[..., :groups])

    def cause_deleted(self, remaining: Tensor) -> "LifeTable":
        """With only this share of each group's hazard (Chiang 1968), the causes being independent."""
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

    def _to_come(self, own: Tensor) -> Tensor:
        return to_come(*torch.broadcast_tensors(own, 1 - self.q))


def _next(values: Tensor) -> Tensor:
    return pad(values[..., 1:], (0, 1))


def arriaga(before: LifeTable, after: LifeTable) -> Tensor:
    """What each age group [..., age] adds to the change in life expectancy at the first (Arriaga 1984)."""
    gained = before.l * (after.e - before.e)
    return gained - _next(gained)


def arriaga_by_cause(before: LifeTable, after: LifeTable, change: Tensor) -> Tensor:
    """The same [..., cause, age], shared out by the `change` in each cause's rate [..., cause, age].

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
    return effect + (arriaga(before, after) - effect.sum(-2))[..., None, :] * size / size.sum(
        -2, keepdim=True
    )
