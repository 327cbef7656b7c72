"""Idiosyncratic risk: what the randomness of individual lifetimes adds to the spread of a book's value."""

import torch
from torch import Tensor

_BISECTIONS = 60


def variance(paid: Tensor, alive: Tensor, spouse: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """Return the variance [life] of the present value of each life's pension.

    Args:
        paid: What a member [life, year] who dies in each year has been paid.
        alive: The share [life, year] of the members that begin each year.
        spouse: `paid` and `alive` for the spouse's pension, as if it were paid from the start. The spouse
            receives the part of it that falls after the member's death.
    """
    dying = _dying(alive)
    total = paid
    squared = paid.square()
    if spouse is not None:
        full, spouse_dying = spouse[0], _dying(spouse[1])
        # Sums over the later years of the spouse's death, of 1, of what is paid by then, and of its square.
        outlives, later, later_squared = (
            part.sum(1, keepdim=True) - part.cumsum(1)
            for part in (spouse_dying, spouse_dying * full, spouse_dying * full.square())
        )
        more = later - full * outlives
        total = paid + more
        squared = squared + 2 * paid * more + later_squared - full * (later + more)
    return ((dying * squared).sum(1) - (dying * total).sum(1).square()).clamp(min=0)


def _dying(alive: Tensor) -> Tensor:
    """Return the shares that die in each year, with all who are left in the last."""
    return -alive.diff(append=torch.zeros_like(alive[:, :1]))


def mixture_quantiles(centres: Tensor, spread: float, probabilities: Tensor) -> Tensor:
    """Return the quantiles of an even mixture of normal distributions."""
    if not spread:
        return centres.quantile(probabilities)
    low, high = (end + spread * torch.special.ndtri(probabilities) for end in centres.aminmax())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        under = torch.special.ndtr((middle[:, None] - centres) / spread).mean(1) < probabilities
        low = middle.where(under, low)
        high = high.where(under, middle)
    return (low + high) / 2
