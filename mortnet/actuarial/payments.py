"""A book's payments, gathered by calendar year.

With deaths uniform over a year, survival to the share u of it is S - u D. So all that a year's payments are
worth, to one life or to two, follows from the sums of payment x discount x u^p, for p = 0, 1 and 2.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mortnet.demography.present_values import log_discount

# A payment this near to the end of a year falls at the start of the next.
_ROUNDING = 1e-9


def payment_sums(terms: Tensor, interest: Sequence[float], years: int) -> Tensor:
    """Return the sums [schedule, p, year] for 1 a year.

    `terms` holds each schedule's frequency, time of the first payment and escalation.

    Payments rise on the anniversaries of the first.
    """
    sums = within_years(terms, interest, years)
    (now, before) = sizes(terms, interest, years)
    return (sums[0] * now[:, None]).addcmul_(sums[1], before[:, None])


def first_year(terms: Tensor) -> Tensor:
    return (terms[:, 1] + _ROUNDING).floor()


def sizes(terms: Tensor, interest: Sequence[float], years: int) -> Tensor:
    """Return the yearly amounts [this policy year and the last, schedule, year], discounted from each year's
    start. They depend only on the `first_year` and the escalation."""
    since = torch.arange(-1, years, device=terms.device, dtype=terms.dtype) - first_year(terms)[:, None]
    size = (since * terms[:, 2, None].log1p()).exp_().mul_(since >= 0)
    return torch.stack([size[:, 1:], size[:, :-1]]).mul_(log_discount(interest, years, terms)[:years].exp())


def within_years(terms: Tensor, interest: Sequence[float], years: int) -> Tensor:
    """Return the sums [this policy year and the last, schedule, p, year or 1] for amounts of 1, discounted to
    the year's start."""
    frequency = terms[:, 0]
    phase = (terms[:, 1] - first_year(terms)).clamp(min=0)
    discount = log_discount(interest, years, terms)[: years + 1]
    # A flat rate has one force of interest.
    force = discount.diff()[: years if len(interest) > 1 else 1]
    # The payments of a policy year that fall in the calendar year of its start, and those in the next.
    sums = terms.new_zeros(2, len(terms), 3, len(force))
    for parts in frequency.unique().tolist():
        rows = (frequency == parts).nonzero()[:, 0]
        phases, which = phase[rows].unique(return_inverse=True)
        time = phases[:, None] + torch.arange(int(parts), device=terms.device, dtype=terms.dtype) / parts
        late = time >= 1 - _ROUNDING
        share = (time - late.to(time)).clamp(min=0)
        worth = (share[..., None] * force).exp() / parts
        halves = torch.stack([~late, late], 1).to(share)
        own = [(halves * share[:, None] ** power) @ worth for power in range(3)]
        sums[:, rows] = torch.stack(own, 2)[which].movedim(1, 0)
    return sums
