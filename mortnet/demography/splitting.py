"""Age groups split into single years, which cohorts and yearly payments need."""

from collections.abc import Sequence
from math import isinf

import torch
from torch import Tensor

from mortnet.demography.arrays import takes_arrays
from mortnet.demography.life_table import STEEPEST, dying_probability

# A group in which all die is taken to leave this share.
_FEWEST_SURVIVORS = 1e-12


@takes_arrays("rates")
def single_ages(
    rates: Tensor, ages: Sequence[int], widths: Sequence[float], sex: str | None = None
) -> Tensor:
    """Rates [..., single age] with which each group keeps its probability of surviving.

    Within a group the hazard is log-linear, with the slope between the groups beside it.
    """
    closed = len(ages) - isinf(widths[-1])
    if all(width == 1 for width in widths[:closed]):
        return rates
    hazard = -(1 - dying_probability(rates, ages, widths, sex)).clamp(min=_FEWEST_SURVIVORS).log()
    width = rates.new_tensor(widths[:closed])
    position = torch.arange(closed, device=rates.device)
    below = (position - 1).clamp(min=0)
    above = (position + 1).clamp(max=closed - 1)
    # With the ages first, each of them is one run of memory.
    log_rate = rates.clamp(min=_FEWEST_SURVIVORS).log().movedim(-1, 0)
    middle = rates.new_tensor(ages[:closed]) + width / 2
    apart = (middle[above] - middle[below]).clamp(min=1).view(-1, *[1] * (rates.ndim - 1))
    slope = ((log_rate[above] - log_rate[below]) / apart).clamp(-STEEPEST, STEEPEST)
    parts = []
    for size, own, half, rate in zip(
        widths[:closed], slope, hazard.movedim(-1, 0) / 2, rates.movedim(-1, 0), strict=False
    ):
        if size == 1:
            parts.append(rate[None])
            continue
        growth = (torch.arange(int(size), device=rates.device).view(-1, *[1] * own.ndim) * own).exp()
        # The m whose q = m / (1 + m/2) is that of this hazard.
        parts.append(2 * (growth * (half / growth.sum(0))).tanh())
    return torch.cat([*parts, rates[..., closed:].movedim(-1, 0)]).movedim(0, -1)
