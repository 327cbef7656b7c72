"""Idiosyncratic risk: what the randomness of individual lifetimes adds to the spread of a book's value."""

import torch
from torch import Tensor

_BISECTIONS = 60


def moments(sums: Tensor, member: Tensor, spouse: Tensor, share: Tensor) -> Tensor:
    """Return each present value's mean and variance [life, 2], from [life, p or alive and dying, year].

    For the variance, all who die in one year are paid the same.
    """
    (w0, w1, w2) = sums.unbind(1)
    (s1, d1) = member.unbind(1)
    (s2, d2) = spouse.unbind(1)
    share = share[:, None]
    widowed = (w0 * s2 - w1 * d2) * (1 - s1) + (w1 * s2 - w2 * d2) * d1
    mean = (w0 * s1 - w1 * d1 + share * widowed).sum(1)
    paid = w0.cumsum(1) - w1
    (end1, end2) = (-alive.diff(append=torch.zeros_like(share)) for alive in (s1, s2))
    later0, later1, later2 = (
        part.sum(1, keepdim=True) - part.cumsum(1) for part in (end2, end2 * paid, end2 * paid.square())
    )
    more = later1 - paid * later0
    more_squared = later2 - 2 * paid * later1 + paid.square() * later0
    first = (end1 * (paid + share * more)).sum(1)
    second = (end1 * (paid.square() + 2 * share * paid * more + share.square() * more_squared)).sum(1)
    return torch.stack([mean, (second - first.square()).clamp(min=0)], 1)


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
