"""The point forecast, started from the fitted or from the observed rates."""

from typing import Any

import torch
from torch import Tensor

from mortnet.kernels.gaps import last_known
from mortnet.models.base import Model


def latest_observed(observed: Tensor) -> Tensor:
    """The year [..., cause, age, 1] of each series' latest log rate that is not NaN."""
    return last_known(~observed.isnan())[..., -1:].clamp(min=0)


def point_forecast(model: Model[Any], settings: Any, observed: Tensor, steps: int, jump_off: str) -> Tensor:
    """Log rates [variant, window, cause, age, step], from the observed ones [window, cause, age, year].

    The observed jump-off adds each series' latest residual, or nothing if it has none.
    """
    parts = []
    for stage, own in model._stages(steps):
        part = stage._project(own.stop, settings)[..., own.start :].unflatten(0, (-1, len(observed)))
        if jump_off == "observed":
            latest, fitted = latest_observed(observed), stage._fitted().unflatten(0, part.shape[:2])
            shift = observed.gather(-1, latest) - fitted.take_along_dim(latest[None], -1)
            part = part + shift.where(~observed.isnan().all(-1, keepdim=True), 0.0)
        parts.append(part)
    return torch.cat(parts, -1)
