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
    log_rate, parts = rates.clamp(min=_FEWEST_SURVIVORS).log(), []
    for group, width in enumerate(map(int, widths[:closed])):
        below, above = max(group - 1, 0), min(group + 1, closed - 1)
        apart = max(1.0, ages[above] + widths[above] / 2 - ages[below] - widths[below] / 2)
        slope = ((log_rate[..., above] - log_rate[..., below]) / apart).clamp(-STEEPEST, STEEPEST)
        share = (slope[..., None] * torch.arange(width, device=rates.device)).softmax(-1)
        # The m whose q = m / (1 + m/2) is that of this hazard.
        parts.append(
            rates[..., group, None] if width == 1 else 2 * (hazard[..., group, None] * share / 2).tanh()
        )
    return torch.cat([*parts, rates[..., closed:]], -1)
