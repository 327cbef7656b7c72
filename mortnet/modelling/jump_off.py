"""The point forecast, started from the fitted rates, the observed ones, or between the two."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mortnet.core.fits import Fits
from mortnet.core.model import Model
from mortnet.core.tensors import log_rate_tensor
from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData
from mortnet.kernels.batching import CACHE_BYTES, chunks
from mortnet.kernels.gaps import last_known
from mortnet.kernels.likelihood import to_rates
from mortnet.kernels.tracking import untracked
from mortnet.nn.kalman import kalman_filter
from mortnet.trend.age_dynamics import residual_dynamics

# Older residuals would get next to no weight.
_RECENT_PERIODS = 6


@dataclass(frozen=True)
class Observed:
    """The observations in a model's windows, from which a jump-off is found.

    Tensors are [window, cause, age, year].
    """

    windows: Windows

    @classmethod
    def by(cls, model: Model, data: list[MortalityData], device: str | torch.device = "cpu") -> "Observed":
        """Return the observations of these windows, without the cells that the model masks."""
        return cls(Windows([model.masked(window) for window in data], torch.device(device)))

    @cached_property
    def log_rate(self) -> Tensor:
        """The observed log rates, with NaN in the cells that were not observed."""
        return self.windows.stack(log_rate_tensor, torch.nan)

    @cached_property
    def _counts(self) -> tuple[Tensor, Tensor]:
        return weighted_counts(self.windows)

    def shift(self, fitted: Tensor, jump_off: str, until: Tensor | None = None) -> Tensor:
        """Return the shift [variant, window, cause, age, 1] that a jump-off adds to the log rates.

        `fitted` is [variant, window, cause, age, year]. If `until` [window] is given, only that many periods
        are used.
        """
        known = ~self.log_rate.isnan()
        if until is not None:
            known = known & (torch.arange(known.shape[-1], device=known.device) < until[:, None, None, None])
        if jump_off == "smoothed":
            return self._smoothed(fitted, known)
        latest = last_known(known)[..., -1:]
        at = latest.clamp(min=0)
        residual = self.log_rate.gather(-1, at) - fitted.take_along_dim(at[None], -1)
        return residual.where((latest >= 0) & (jump_off == "observed"), 0.0)

    def _smoothed(self, fitted: Tensor, known: Tensor) -> Tensor:
        """Return the level that a Kalman filter estimates from the recent residuals."""
        last = last_known(known.any(2, keepdim=True))[..., -1:]
        years = last + torch.arange(1 - _RECENT_PERIODS, 1, device=last.device)
        deaths, exposure, known = (
            part.take_along_dim(years.clamp(min=0), -1) for part in (*self._counts, known)
        )
        recent = fitted.take_along_dim(years.clamp(min=0)[None], -1).nan_to_num()
        expected = (exposure * (known & (years >= 0)) * to_rates(recent)).flatten(0, 2)
        deaths = deaths.expand_as(recent).flatten(0, 2)
        dynamics = residual_dynamics(self.windows.middle, self.windows.axes.year_step)
        start = torch.zeros_like(deaths[..., 0])
        shifts = []
        for part in chunks(len(start), dynamics.prior.nbytes, start.device, CACHE_BYTES):
            (last_estimate,) = deque(kalman_filter(deaths[part], expected[part], start[part], dynamics), 1)
            shifts.append(last_estimate.state)
        return torch.cat(shifts).view(*recent.shape[:-1], 1)


def latest_observed(observed: Tensor) -> Tensor:
    """Return the position [..., cause, age, 1] of each series' latest year whose log rate is not NaN."""
    return last_known(~observed.isnan())[..., -1:].clamp(min=0)


@untracked()
def point_forecast(fits: Fits, seen: Observed, steps: int, jump_off: str) -> Tensor:
    """Return the forecast log rates [variant, window, cause, age, step].

    The observed jump-off adds each series' latest residual, or nothing if it has none. The smoothed one adds
    the level that a Kalman filter finds in the recent residuals.
    """
    log_rates = projected(fits, steps).unflatten(0, (-1, len(seen.windows)))
    return log_rates if jump_off == "fitted" else log_rates + jump_off_shifts(fits, seen, steps, jump_off)


@untracked()
def projected(fits: Fits, steps: int) -> Tensor:
    """Return the forecast log rates [fit, cause, age, step], from the fitted ones."""
    return torch.cat([stage.project(own.stop)[..., own.start :] for stage, own in fits.stages(steps)], -1)


@untracked()
def jump_off_shifts(fits: Fits, seen: Observed, steps: int, jump_off: str) -> Tensor:
    """Return what a jump-off adds to the forecast [variant, window, cause, age, step]."""
    parts = []
    for stage, own in fits.stages(steps):
        shift = seen.shift(stage.in_sample().unflatten(0, (-1, len(seen.windows))), jump_off)
        parts.append(shift.expand(*shift.shape[:-1], len(own)))
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
