"""Forecasts that revert slowly to the mean: ARFIMA(p, d, q) with d from 0 to 1/2."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortnet.series.arima import Arima
from mortnet.series.auto_arima import auto_arima

# d is chosen from 0, 0.01, ... 0.49.
_SPACING = 0.01
_POINTS = 50


def arfima_forecast(series: Tensor, length: Tensor, steps: int, chosen_on: Tensor | None = None) -> Tensor:
    """Forecast series [member, time] as [member, step]. Only the first `length` [member] values count.

    d is estimated from an ARFIMA(2, d, 0), and the automatic search then chooses the ARMA part. If other
    series `chosen_on` are given, d and the orders are those that suit them.
    """
    mean, d, short, arma = _fitted(series, length, steps, chosen_on)
    coming = length[:, None] + torch.arange(steps, device=series.device)
    return mean + _differenced(short.scatter(1, coming, arma.forecast(steps)), -d).gather(1, coming)


def arfima_sd(series: Tensor, length: Tensor, steps: int, chosen_on: Tensor | None = None) -> Tensor:
    """Return the standard deviation [member, step] that future shocks give to `arfima_forecast`."""
    _, d, _, arma = _fitted(series, length, steps, chosen_on)
    return _differenced(arma.responses(steps)[0], -d).square().cumsum(1).sqrt()


def _fitted(
    series: Tensor, length: Tensor, steps: int, chosen_on: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Arima]:
    """Return the mean, d, the differenced series padded with zeros for the coming steps, and its ARMA."""
    within = torch.arange(series.shape[1] + steps, device=series.device) < length[:, None]

    def mean_and_rest(values: Tensor) -> tuple[Tensor, Tensor]:
        values = pad(values, (0, steps)) * within
        mean = values.sum(1, keepdim=True) / length[:, None]
        return mean, (values - mean) * within

    mean, centred = mean_and_rest(series)
    searched = centred if chosen_on is None else mean_and_rest(chosen_on)[1]
    d = long_memory(searched.detach()[:, :-steps], within[:, :-steps])
    short = _differenced(centred, d)
    earlier = None if chosen_on is None else _differenced(searched, d)[:, :-steps]
    arma = auto_arima(short[:, :-steps], length, stationary=True, constant=False, chosen_on=earlier)
    return mean, d, short * within, arma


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
