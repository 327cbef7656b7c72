"""A table's arrays as tensors, which carry gradients while a fit is being differentiated."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mortnet.data.container import MortalityData, Variation
from mortnet.data.log_rates import HALF_A_DEATH, log_rates, zero_stand_in


def rate_tensor(data: MortalityData) -> Tensor:
    """Return the rates [cause, age, year], which are zero in missing cells."""
    missing = data.missing
    rates = torch.from_numpy(np.where(missing, 0.0, data.rates))
    if data._variation is None:
        return rates
    return rates + data._variation.rates * torch.from_numpy(~missing)


def exposure_tensor(data: MortalityData) -> Tensor:
    """Return the exposures [age, year] of data with counts, which are zero where they are unknown."""
    assert data.exposure is not None
    exposure = torch.from_numpy(np.where(np.isnan(data.exposure), 0.0, data.exposure))
    if data._variation is None:
        return exposure
    return exposure + data._variation.exposure * (exposure > 0)


def death_tensor(data: MortalityData) -> Tensor:
    """Return the deaths [cause, age, year] of data with counts, which are zero in missing cells."""
    deaths = torch.from_numpy(np.where(data.missing, 0.0, np.asarray(data.deaths)))
    if data._variation is None:
        return deaths
    return deaths + _variation_of(rate_tensor(data) * exposure_tensor(data))


def cell_exposure_tensor(data: MortalityData) -> Tensor:
    """Return the exposure of each cell [cause, age, year], which is zero in missing cells."""
    return exposure_tensor(data) * torch.from_numpy(~data.missing)


def log_rate_tensor(data: MortalityData) -> Tensor:
    """Return the log rates [cause, age, year], with a stand-in for zeros and with NaN in missing cells."""
    log_rate = torch.from_numpy(log_rates(data))
    if data._variation is None:
        return log_rate
    rates = rate_tensor(data)
    if data.exposure is None:
        stand_in = torch.from_numpy(zero_stand_in(data))
    else:
        stand_in = HALF_A_DEATH / exposure_tensor(data).clamp(min=1)
    return log_rate + _variation_of(rates.where(rates > 0, stand_in).log())


def with_variation(data: MortalityData, rates: Tensor, exposure: Tensor | None = None) -> MortalityData:
    """Return the data carrying the gradients of finite tensors that equal their rates and exposures."""
    if exposure is None:
        exposure = rates.new_zeros(rates.shape[1:])
    if not (rates.requires_grad or exposure.requires_grad):
        return detached(data)
    return replace(data, _variation=Variation(_variation_of(rates), _variation_of(exposure)))


def exposure_variation(data: MortalityData) -> Tensor | None:
    """Return the tensor that carries the gradients of the data's exposures, if they have any."""
    return None if data._variation is None else data._variation.exposure


def scaled(data: MortalityData, factor: Tensor) -> MortalityData:
    """Return the data with their deaths and rates multiplied by factors [cause, age, year]."""
    by = factor.numpy(force=True)
    deaths = None if data.deaths is None else data.deaths * by
    qx = None if data.qx is None else np.where((by == 1).all(0), data.qx, np.nan)
    result = replace(data, rates=data.rates * by, deaths=deaths, qx=qx)
    if data._variation is None and not factor.requires_grad:
        return result
    return with_variation(result, rate_tensor(data) * factor, exposure_variation(data))


def detached(data: MortalityData) -> MortalityData:
    """Return the data without any gradients."""
    return data if data._variation is None else replace(data, _variation=None)


def _variation_of(values: Tensor) -> Tensor:
    return values - values.detach()
