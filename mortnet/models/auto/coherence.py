"""Keeps the forecasts of several populations coherent: gaps converge, and the sexes do not cross over."""

import torch
from torch import Tensor

from mortnet.kernels.age_correlation import matern, positions

#: After this many years no gap changes any more.
CONVERGENCE_YEARS = 75
# After this many years, a gap changes at 1/e of its own pace.
_DAMPING_YEARS = 25.0
_AGE_LENGTH_SCALE = 4.0
# A gap between the sexes keeps at least this share of what the last periods show.
_KEPT = 0.25
_RECENT = 10
# The evidence of nearby ages is weighted by two exponential kernels. These are their length scales in years
# of age, and the weight of the wider one.
_NEAR = 2.0
_FAR = 8.0
_FAR_WEIGHT = 0.02
# A region has this many more deaths in each cell, at the rates of all regions.
_BORROWED = 5.0
# Women's rates are the higher only for some causes, so that has to be shown by this many standard errors.
_CLEAR = 3.0
_NO_DEATHS = 1e-12


def smooth(values: Tensor, middle: Tensor) -> Tensor:
    """Smooth values [..., age, time] over age with a Matérn kernel."""
    near = matern(positions(middle), _AGE_LENGTH_SCALE)
    return (near / near.sum(1, keepdim=True)) @ values


def converged_gaps(gap: Tensor, middle: Tensor, step: int) -> Tensor:
    """Damp gaps [..., age, time] that run from the last year with data on.

    Their broad shape stops changing, and their detail by age, which is mostly that of cohorts, fades.
    """
    years = step * torch.arange(gap.shape[-1], dtype=gap.dtype, device=gap.device)
    pace = (-(years / _DAMPING_YEARS).square()).exp()
    broad = smooth(gap, middle)
    changes = broad.diff(prepend=torch.zeros_like(broad[..., :1]))
    return (pace * changes).cumsum(-1) + pace.sqrt() * (gap - broad)


def without_crossover(log_rate: Tensor, deaths: Tensor, exposure: Tensor, middle: Tensor) -> Tensor:
    """Keep the sexes of log rates [region, female and male, cause, age, step] from crossing over.

    Where their gap is too small, each sex gives way by half. The counts have the same axes, with years for
    steps.
    """
    deaths, exposure = (part[..., -_RECENT:].sum(-1) for part in (deaths, exposure))
    if len(deaths) > 1:
        rate = deaths.sum(0) / exposure.sum(0).clamp(min=_NO_DEATHS)
        more = (_BORROWED / rate.sum(0).clamp(min=_NO_DEATHS)).minimum(exposure.sum(0))
        deaths = deaths + more * rate
        exposure = exposure + more
    forecast = log_rate[:, 1] - log_rate[:, 0]
    least = _KEPT * _observed_gap(deaths, exposure, middle)[..., None]
    lacking = least.sign() * (least.abs() - least.sign() * forecast).clamp(min=0)
    return log_rate + torch.stack([-lacking, lacking], 1) / 2


def _observed_gap(deaths: Tensor, exposure: Tensor, middle: Tensor) -> Tensor:
    """Return the log of the Mantel-Haenszel ratio [region, cause, age] of male to female rates.

    The ratio pools nearby ages.
    """
    distance = (middle[:, None] - middle).abs()
    near = (-distance / _NEAR).exp() + _FAR_WEIGHT * (-distance / _FAR).exp()
    other = exposure.flip(1) / exposure.sum(1, keepdim=True).clamp(min=_NO_DEATHS)
    weighted = (deaths * other) @ near + _NO_DEATHS
    gap = (weighted[:, 1] / weighted[:, 0]).log().clamp(-2, 2)
    variance = (((deaths * other.square()) @ near.square()).sum(1) + _NO_DEATHS) / weighted.mean(1).square()
    return gap.where((gap > 0) | (gap.square() > _CLEAR**2 * variance), 0.0)
