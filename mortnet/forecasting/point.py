"""From a fitted model to the point forecast of its rates, their total and life expectancy."""

import numpy as np
import torch
from torch import Tensor

from mortnet.core.fits import as_fits
from mortnet.core.model import Model
from mortnet.core.offsets import offset_at
from mortnet.data.axes import Floats
from mortnet.data.container import MortalityData
from mortnet.demography.life_table import life_expectancy
from mortnet.errors import MortnetError
from mortnet.kernels.gaps import interpolate
from mortnet.kernels.likelihood import to_rates
from mortnet.kernels.tracking import untracked
from mortnet.modelling.jump_off import Observed, point_forecast


def with_total(rates: Tensor, data: MortalityData, dim: int = 0) -> Tensor:
    """Return rates or counts with their sum as one more cause along `dim`, if the data are by cause."""
    return torch.cat([rates, rates.sum(dim, keepdim=True)], dim) if data.axes.by_cause else rates


def expectancy(total: Tensor, data: MortalityData) -> Tensor:
    """Return life expectancy [age, ...] from all-cause rates [age, ...]."""
    return life_expectancy(total.movedim(0, -1), data.axes.ages, data.axes.age_widths, data.sex).movedim(
        -1, 0
    )


def latest_exposure(data: MortalityData) -> Tensor:
    """Return the exposure [age, 1] of the last year in which each age had any."""
    exposure = torch.from_numpy(np.array(data.exposure))
    return interpolate(exposure, exposure > 0)[:, -1:]


@untracked()
def point_rates(model: Model, data: MortalityData, steps: int, jump_off: str) -> Tensor:
    """Return the point forecast [cause, age, step], with any offsets. The `data` have no shock's excess."""
    log_rates = point_forecast(as_fits(model, data), Observed.by(model, [data]), steps, jump_off)[0, 0]
    rates = to_rates(log_rates + offset_at(model, data.axes.future(steps * data.year_step).years))
    finite(rates.numpy(force=True))
    return rates


def finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise MortnetError("the forecast is not finite; use a shorter horizon or other settings")
    return values
