"""Kannisto's law for the oldest ages, as in the Human Mortality Database's Methods Protocol, version 6."""

from collections.abc import Sequence
from math import isinf

import torch
from torch import Tensor

from mortnet.data.age_grid import FIRST_FITTED, LAST_KEPT, extended_ages, kannisto_groups
from mortnet.demography.arrays import takes_arrays

_FEW_DEATHS = 100
# Fisher scoring converges almost quadratically here, and a fixed number of steps keeps it differentiable.
_STEPS = 12
_USUAL_SLOPE = 0.11
_SLOPES = (0.0, 1.0)
_RIDGE = 1e-9


@takes_arrays("rates", "exposure")
def kannisto(rates: Tensor, ages: Sequence[int], widths: Sequence[float], exposure: Tensor) -> Tensor:
    """Return rates [..., age] on the `extended_ages`, with logit m = A + B (x - 80) where deaths are few.

    The law is fitted by Poisson likelihood to the ages from 80, or to the last three groups. It replaces the
    rates from the first age from 80 with at most 100 deaths, and always from 95. A cell without `exposure`,
    which broadcasts to the rates, has no weight. Nor has a cell whose rate is NaN.
    """
    fitted = kannisto_groups(ages, widths)
    rates, exposure = torch.broadcast_tensors(rates, exposure.nan_to_num())
    exposure = exposure * ~rates.isnan()
    deaths = rates.nan_to_num() * exposure
    level, slope = _fit(deaths[..., fitted], exposure[..., fitted], _middle(rates, ages, widths)[fitted])

    new_ages, new_widths = extended_ages(ages, widths)
    law = torch.sigmoid(level + slope * _middle(rates, new_ages, new_widths))
    kept = sum(age + width <= LAST_KEPT for age, width in zip(ages, widths, strict=True))
    few = (deaths[..., :kept] <= _FEW_DEATHS) & (rates.new_tensor(ages[:kept]) >= FIRST_FITTED)
    return torch.cat([law[..., :kept].where(few.cumsum(-1) > 0, rates[..., :kept]), law[..., kept:]], -1)


def _middle(like: Tensor, ages: Sequence[int], widths: Sequence[float]) -> Tensor:
    middle = [age + (1 if isinf(width) else width) / 2 for age, width in zip(ages, widths, strict=True)]
    return like.new_tensor(middle) - FIRST_FITTED


def _fit(deaths: Tensor, exposure: Tensor, age: Tensor) -> tuple[Tensor, Tensor]:
    """Return the law's A and B [..., 1], fitted to counts [..., age]."""

    def total(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    # Centred, the two parameters are nearly independent, so that a limit on the slope leaves the level right.
    centre = total(exposure * age) / total(exposure).clamp(min=_RIDGE)
    level = torch.logit(total(deaths) / total(exposure).clamp(min=_RIDGE), _RIDGE).clamp(max=3)
    slope = torch.full_like(level, _USUAL_SLOPE)
    age = age - centre
    for _ in range(_STEPS):
        rate = torch.sigmoid(level + slope * age)
        score = (deaths - exposure * rate) * (1 - rate)
        weight = exposure * rate * (1 - rate).square()
        level_information = total(weight) + _RIDGE
        cross_information = total(weight * age)
        slope_information = (
            total(weight * age.square()) - cross_information.square() / level_information + _RIDGE
        )
        step = (total(score * age) - cross_information * total(score) / level_information) / slope_information
        step = (slope + step.clamp(-0.1, 0.1)).clamp(*_SLOPES) - slope
        level = level + ((total(score) - cross_information * step) / level_information).clamp(-1, 1)
        slope = slope + step
    return level - slope * centre, slope
