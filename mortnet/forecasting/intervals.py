"""Intervals, as quantiles of simulated paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mortnet.data.axes import Floats, Mask
from mortnet.data.container import MortalityData
from mortnet.forecasting.point import expectancy, finite, with_total
from mortnet.kernels.quantiles import interval_ends

# A life table takes one operation for each age, so small ones are made several years at a time.
_TABLE_BYTES = 2**21
# An end that misses the point by less than this share of it has met it.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Interval:
    """A point forecast and the ends of its interval."""

    point: Floats
    lower: Floats
    upper: Floats
    #: Where the paths' quantiles missed the point, as they do if hardly any path has a death.
    stretched: Mask

    @classmethod
    def holding(cls, point: Floats, lower: Floats, upper: Floats) -> "Interval":
        """Make an interval whose ends are moved as far as it takes to hold the point."""
        missed = np.maximum(lower - point, point - upper) > _ROUNDING * (np.abs(point) + _ROUNDING)
        return cls(point, np.minimum(lower, point), np.maximum(upper, point), missed)

    @classmethod
    def at(cls, point: Floats) -> "Interval":
        """Make an interval of no width."""
        return cls.holding(point, point, point)

    def take(self, row: Any) -> "Interval":
        return Interval(self.point[row], self.lower[row], self.upper[row], self.stretched[row])


@torch.inference_mode()
def bands(
    data: MortalityData,
    point: Tensor,
    paths: Iterator[tuple[Tensor, Tensor]],
    level: float,
    ages: slice = slice(None),
) -> tuple[Interval, Interval]:
    """Return the intervals of the rates [cause and total, age, step], and of life expectancy at these
    `ages`."""
    rate_ends = []
    expectancy_ends = []
    point = with_total(point, data)
    totals: list[Tensor] = []
    for step, (rates, total) in enumerate(paths, start=1):
        parts = [rates, rates.sum(0, keepdim=True)] if data.axes.by_cause else [rates]
        rate_ends.append(np.concatenate([interval_ends(part, level) for part in parts], axis=1))
        if step < point.shape[2] and len(totals) < _TABLE_BYTES // total.nbytes:
            totals.append(total.clone())
            continue
        together = torch.stack([*totals, total], 1) if totals else total[:, None]
        totals = []
        expectancy_ends += [*np.moveaxis(interval_ends(expectancy(together, data)[ages], level), 2, 0)]
    return band(point.numpy(), rate_ends), band(expectancy(point[-1], data)[ages].numpy(), expectancy_ends)


def band(point: Floats, ends: list[np.ndarray]) -> Interval:
    return Interval.holding(point, *finite(np.stack(ends, axis=-1)))
