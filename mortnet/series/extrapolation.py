"""The ways to extend an index: the three straight lines of Zhang et al. (2023, section 4.1), and ARIMA."""

from collections.abc import Callable

import torch
from torch import Tensor

from mortnet.kernels.batching import nonzero_indices
from mortnet.nn.walk import RandomWalk
from mortnet.series.auto_arima import auto_arima
from mortnet.series.thin_plate import spline_end


def _linear(index: Tensor) -> tuple[Tensor, Tensor]:
    return index[..., -1], index[..., -1] - index[..., -2]


_LEVEL_AND_SLOPE: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "linear": _linear,
    "spline": spline_end,
}


def extrapolate(
    index: Tensor,
    length: Tensor,
    method: str,
    steps: int,
    lookback: int | None = None,
    chosen_on: Tensor | None = None,
) -> Tensor:
    """Forecast `steps` values of an index [member, component, time], whose first `length` [member] count.

    `drift` is the mean of a random walk with drift, `linear` the line through the last two values, `spline`
    a thin-plate regression spline, and `arima` the ARIMA that AICc chooses. Each sees only the last
    `lookback` values. The ARIMA's orders are those of the index `chosen_on`, if that is given.
    """
    if lookback is not None:
        start = (length - lookback).clamp(min=0)
        times = torch.arange(index.shape[2], device=index.device)
        recent = (start[:, None, None] + times).clamp(max=index.shape[2] - 1)
        index = index.take_along_dim(recent, 2)
        chosen_on = None if chosen_on is None else chosen_on.take_along_dim(recent, 2)
        length = length - start
    if method == "arima":
        earlier = None if chosen_on is None else chosen_on.flatten(0, 1)
        chosen = auto_arima(index.flatten(0, 1), length.repeat_interleave(index.shape[1]), chosen_on=earlier)
        return chosen.forecast(steps).unflatten(0, index.shape[:2])
    if method == "drift":
        walk = RandomWalk.fit(index, torch.arange(index.shape[2], device=index.device) < length[:, None])
        return walk.expected(length[:, None, None] + torch.arange(steps, device=index.device))
    ahead = torch.arange(1, steps + 1, dtype=index.dtype, device=index.device)
    future = index.new_empty(*index.shape[:2], steps)
    for size in length.unique().tolist():
        members = nonzero_indices(length == size)
        level, slope = _LEVEL_AND_SLOPE[method](index[members, :, :size])
        future[members] = level[..., None] + slope[..., None] * ahead
    return future


def extrapolation_sd(series: Tensor, method: str, steps: int) -> Tensor | None:
    """Return the forecast's standard deviation [member, step] for whole series [member, time].

    A method that has no distribution gives None.
    """
    members, length = series.shape
    if method == "arima":
        return auto_arima(series, torch.full((members,), length, device=series.device)).sd(steps)
    if method != "drift":
        return None
    walk = RandomWalk.fit(series, torch.ones_like(series[0], dtype=torch.bool))
    return walk.sd(length + torch.arange(steps, device=series.device))
