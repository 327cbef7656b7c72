"""Graduates the total rate at the oldest ages, where deaths are few, by Kannisto's law:

    logit m(x, t) = a(t) + b(t) x

It is fitted in each year to the rates from age 80, so it rises ever more slowly, towards 1. The causes keep
their shares of the total.
"""

import numpy as np
import torch
from torch import Tensor

from mortnet.data.container import MortalityData

_FIRST = 80
# The law takes over from an age's own rate between these ages.
_BLEND = (88, 101)
# The law is used only if the closed age groups go beyond this age.
_LEAST_TOP = 95
# An age with this many deaths a year has half the weight of a certain one.
_HALF_WEIGHT = 30.0
# The prior of the slope b: its mean, its precision in the units of the ages' weights, and its limits.
_SLOPE = 0.125
_SLOPE_PRECISION = 20.0
_SLOPES = (0.07, 0.2)
_HIGHEST_RATE = 0.9
# The least rise of the log rate in a year of age.
_LEAST_RISE = 0.01
# No population has so low a rate at 80, rising by this share a year, unless causes are left out of its total.
_LOWEST_RATE = 0.015
_LOWEST_RISE = 0.1
_RECENT = 10
# An open group's rate is that of this many years into it.
_OPEN_YEARS = 1.5


def is_all_cause(data: MortalityData) -> bool:
    """Test whether data with counts go beyond age 80, at rates high enough to be those of all causes."""
    old = data.ages >= _FIRST
    points = data.axes.age_points
    lived = np.where(data.missing.any(0), 0.0, np.asarray(data.exposure))[old][:, -_RECENT:]
    lowest = _LOWEST_RATE * np.exp(_LOWEST_RISE * (points[old, None] - _FIRST))
    return bool(
        old.sum() > 1 and np.nansum(data.rates.sum(0)[old][:, -_RECENT:] * lived) > (lowest * lived).sum()
    )


def old_ages(data: MortalityData, middle: Tensor) -> tuple[Tensor, bool]:
    """Return the ages that the oldest groups stand for, and whether they reach far enough for the law."""
    first = int(np.searchsorted(data.ages, _FIRST))
    last = data.ages[-1] + _OPEN_YEARS if data.axes.open_age else np.inf
    top = (data.ages + np.nan_to_num(data.age_widths, posinf=0)).max()
    return middle[first:].clamp(max=float(last)), bool(top > _LEAST_TOP)


def graduated(
    log_rate: Tensor, deaths: Tensor, ages: Tensor, has_law: bool, pace: Tensor | None = None
) -> Tensor:
    """Graduate log rates [..., cause, age, time] at the oldest ages, so that their total rises with age.

    The `deaths` [age, time or 1] weight the ages. `ages` and `has_law` are the results of `old_ages`. In a
    forecast, the law's correction takes only the share `pace` [time] of its changes.
    """
    first = log_rate.shape[-2] - len(ages)
    old = log_rate[..., first:, :]
    age = ages[:, None]
    total = smooth = old.logsumexp(-3)
    if has_law:
        own = ((_BLEND[1] - age) / (_BLEND[1] - _BLEND[0])).clamp(0, 1)
        smooth = _kannisto(total, deaths[first:], age).lerp(total, own)
    if pace is not None:
        changes = (smooth - total).diff(prepend=torch.zeros_like(total[..., :1]))
        smooth = total + (pace * changes).cumsum(-1)
    # Take the mean of the lowest rising curve above the rates and the highest one below them.
    flat = smooth - _LEAST_RISE * age
    rising = (flat.cummax(-2).values + flat.flip(-2).cummin(-2).values.flip(-2)) / 2 + _LEAST_RISE * age
    return torch.cat([log_rate[..., :first, :], old + (rising - total)[..., None, :, :]], -2)


def _kannisto(total: Tensor, deaths: Tensor, age: Tensor) -> Tensor:
    """Fit Kannisto's law to log rates [..., age, time], by weighted least squares on their logits."""
    logit = total.exp().clamp(max=_HIGHEST_RATE).logit()
    # A year without data relies on the first ages.
    weight = deaths / (deaths + _HALF_WEIGHT) + 1e-3 * (age[:1] - age).exp()
    centre, level = (
        (weight * part).sum(-2, keepdim=True) / weight.sum(-2, keepdim=True) for part in (age, logit)
    )
    cross, spread = ((weight * (age - centre) * part).sum(-2, keepdim=True) for part in (logit, age - centre))
    slope = ((cross + _SLOPE_PRECISION * _SLOPE) / (spread + _SLOPE_PRECISION)).clamp(*_SLOPES)
    return torch.nn.functional.logsigmoid(level + slope * (age - centre))
