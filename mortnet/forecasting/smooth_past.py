"""Graduates a model's fitted rates, so that its past improvements are as smooth as its future ones."""

import torch
from torch import Tensor

from mortnet.core.fits import as_fits
from mortnet.core.model import Model
from mortnet.core.windows import Windows
from mortnet.data.container import MortalityData
from mortnet.kernels.tracking import untracked
from mortnet.modelling.jump_off import projected
from mortnet.trend.cohorts import whittaker_smoother

# The weight of second differences in the smoothing over single years. It halves a wave of 11 years.
_SMOOTHING = 10.0


@untracked()
def graduation(model: Model, data: MortalityData, fitted: Tensor) -> Tensor:
    """Return what to add to the `fitted` log rates [cause, age, year], which for most models is nothing.

    A filter's fitted rates follow each year's noise and each cohort's ripple. They are smoothed over age
    relative to the first forecast without ripples, which keeps any lasting detail by age. They are then
    smoothed over the years, with the last year held where it is.
    """
    if not (years := model._ripple_years):
        return torch.zeros_like(fitted)
    anchor = projected(as_fits(model, data), data.axes.steps(round(years)))[0, ..., -1:]
    by_age = whittaker_smoother(Windows([data], fitted.device).middle) @ (fitted - anchor)
    last = by_age[..., -1:]
    identity = fitted.new_ones(fitted.shape[-1]).diag()
    curvature = identity.diff(n=2, dim=0)[:, :-1]
    penalised = identity[1:, 1:] + _SMOOTHING / data.year_step**4 * curvature.T @ curvature
    earlier = (by_age - last)[..., :-1] @ torch.linalg.inv(penalised)
    return anchor + last + torch.nn.functional.pad(earlier, (0, 1)) - fitted
