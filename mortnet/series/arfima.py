"""Forecasts that revert slowly to the mean: ARFIMA(p, d, q) with d from 0 to 1/2."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.series.arima import Arima
from mortnet.series.auto_arima import auto_arima

# d is chosen from 0, 0.01, ... 0.49.
_SPACING = 0.01
_POINTS = 50


def arfima_forecast(series: Tensor, length: Tensor, steps: int) -> Tensor:
    """Forecast series [member, time] as [member, step]. Only the first `length` [member] values count.

    d is estimated from an ARFIMA(2, d, 0), and the automatic search then chooses the ARMA part.
    """
    mean, d, short, arma = _fitted(series, length, steps)
    coming = length[:, None] + torch.arange(steps, device=series.device)
    return mean + _differenced(short.scatter(1, coming, arma.forecast(steps)), -d).gather(1, coming)


def arfima_sd(series: Tensor, length: Tensor, steps: int) -> Tensor:
    """Return the standard deviation [member, step] that future shocks give to `arfima_forecast`."""
    _, d, _, arma = _fitted(series, length, steps)
    return _differenced(arma.responses(steps)[0], -d).square().cumsum(1).sqrt()


def _fitted(series: Tensor, length: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor, Arima]:
    """Return the mean, d, the differenced series padded with zeros for the coming steps, and its ARMA."""
    within = torch.arange(series.shape[1] + steps, device=series.device) < length[:, None]
    series = pad(series, (0, steps)) * within
    mean = series.sum(1, keepdim=True) / length[:, None]
    centred = (series - mean) * within
    d = long_memory(centred.detach()[:, :-steps], within[:, :-steps])
    short = _differenced(centred, d)
    return mean, d, short * within, auto_arima(short[:, :-steps], length, stationary=True, constant=False)


def long_memory(centred: Tensor, within: Tensor) -> Tensor:
    """Estimate d [member] by least squares of a second-order autoregression on the differenced series."""
    grid = _SPACING * torch.arange(_POINTS, dtype=centred.dtype, device=centred.device)
    errors = []
    for d in grid:
        lagged = pad(_differenced(centred, d[None]), (2, 0)).unfold(1, centred.shape[1], 1) * within[:, None]
        gram = lagged @ lagged.mT
        explained = gram[:, 2:, :2] @ torch.linalg.solve_ex(gram[:, :2, :2], gram[:, :2, 2:]).result
        errors.append(gram[:, 2, 2] - explained[:, 0, 0].nan_to_num(0, 0, 0))
    return grid[torch.stack(errors).argmin(0)]


def _differenced(series: Tensor, d: Tensor) -> Tensor:
    """Apply (1 - B)^d to series [member, time], which are taken as zero before they begin."""
    size = series.shape[1]
    lag = torch.arange(1, size, dtype=series.dtype, device=series.device)
    weights = pad(((lag - 1 - d[:, None]) / lag).cumprod(1), (1, 0), value=1.0)
    return torch.fft.irfft(torch.fft.rfft(series, 2 * size) * torch.fft.rfft(weights, 2 * size))[:, :size]
