"""What a spline model's fit and its forecast both hold: a surface for each layer, and its past slopes."""

from typing import Any

import torch
from torch import Tensor

from mortnet.data.container import MortalityData
from mortnet.kernels.sum_constraint import largest_gaps
from mortnet.models.base import Factor, Model
from mortnet.models.spline_layers import SplineSettings


class SplineState(Model[SplineSettings]):
    """The layers are the causes and, in the coherent model, after them the total."""

    _estimation_error_only = True

    log_rate: Tensor  # [member, layer, age, year]
    multipliers: Tensor  # [member, age, year], NaN where there is no constraint
    #: Of each layer's own fit to the observed years.
    slopes: Tensor  # [member, layer, over age and over time, age, year], per year
    smoothing: Tensor  # [member, layer, 2]
    dispersion: Tensor  # [member, layer]
    present: Tensor  # [member, year]
    length: Tensor  # [member]
    causes: Tensor  # [1]
    year_step: Tensor  # [1]

    def _fitted(self) -> Tensor:
        return self.log_rate[:, : int(self.causes), :, : self.present.shape[1]]

    def _bounds(self, settings: SplineSettings) -> Tensor:
        """[member, layer, over age and time, lower and upper, age]: quantiles over the years with data."""
        past, ends = self.slopes.where(self.present[:, None, None, None], torch.nan), []
        for slope, share in zip(past.unbind(2), (settings.shape_age, settings.shape_year), strict=True):
            sides = slope.new_tensor([-1, 1])
            if isinstance(share, str):
                ends.append((sides[:, None] * torch.inf).expand(*slope.shape[:2], 2, slope.shape[2]))
            else:
                levels = 0.5 + sides * share / 200
                ends.append(torch.stack([each.nanquantile(levels, -1).movedim(0, 1) for each in slope]))
        return torch.stack(ends, 2)

    def _straight_on(self, steps: int, settings: SplineSettings) -> Tensor:
        """Log rates [member, layer, age, step] along the last slope over time, held within its bounds."""
        last = (self.length - 1).view(-1, 1, 1, 1)
        low, high = self._bounds(settings)[:, :, 1, ..., None].unbind(2)
        slope = self.slopes[:, :, 1].take_along_dim(last, 3).clamp(low, high)
        years = self.year_step * torch.arange(1, steps + 1, device=last.device)
        return self.log_rate.take_along_dim(last, 3) + slope * years

    def _layer_names(self, data: MortalityData) -> tuple[str, ...]:
        return data._axes.with_total().causes[: self.log_rate.shape[1]]

    def _factors(self) -> list[Factor]:
        ends = self._bounds(self.settings)[0]
        bounds = [
            Factor(f"{axis}_slope_{side}", ("cause", "age"), ends[:, i, j])
            for i, axis in enumerate(("age", "year"))
            for j, side in enumerate(("lower", "upper"))
        ]
        return [
            Factor("lambda_age", ("cause",), self.smoothing[0, :, 0]),
            Factor("lambda_year", ("cause",), self.smoothing[0, :, 1]),
            Factor("dispersion", ("cause",), self.dispersion[0]),
            *(factor for factor in bounds if factor.values.isfinite().all()),
        ]

    def _summary(self, data: MortalityData) -> dict[str, Any]:
        has_total = self.log_rate.shape[1] > len(data.causes)
        found = largest_gaps(self.log_rate[:1], self.multipliers[:1]) if has_total else {}
        return {name: float(gap) for name, gap in found.items()}
