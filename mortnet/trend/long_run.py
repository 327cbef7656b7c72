"""A long-run improvement that a model assumes, and how its forecast follows that assumption."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mortnet.core.windows import Windows, weighted_counts
from mortnet.data.container import MortalityData, years_with_data
from mortnet.nn.kalman import kalman_filter
from mortnet.trend.age_dynamics import Constants
from mortnet.trend.dynamics import first_state, slope_basis, trend_dynamics

# The filter forgets what came before this many periods.
_PERIODS = 40
# The filter is almost linear in the long-run rate over a change of this size.
_STEP = 0.005


@dataclass(frozen=True, eq=False)
class DampedTrend:
    """The first-order response of a damped trend's forecast to its long-run rate, without a new fit.

        change(x, h) = level(x) + sum over k < h of (long_run(x) + departure(x) (1 - damping)^k)

    The three terms are the changes in the last state of one filter of all causes together.
    """

    data: MortalityData
    damping: float
    rate: float
    prior: Constants

    @property
    def words(self) -> str:
        """The assumption in plain words, for the report."""
        young = "is faster at ages under 55 and " if self.prior["improvement.young"] > 1 else ""
        return (
            "Death rates go on at their recent pace at first, and tend to a fall of about "
            f"{100 * self.rate:.3g}% a year, which {young}tapers off from age 85. "
            "This is an assumption, not an estimate."
        )

    def response(self, other: float, steps: int) -> Tensor:
        """Return the change in the log rates [1, age, step] if the long-run rate were `other`."""
        level, departure, long_run = (part[..., None] * (other - self.rate) / _STEP for part in self._changes)
        years = self.data.year_step * torch.arange(steps, dtype=level.dtype, device="cpu")
        return level + self.data.year_step * (long_run + departure * (1 - self.damping) ** years).cumsum(-1)

    @cached_property
    def _changes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The changes in the last level, departure and long-run slope when the rate rises by `_STEP`."""
        first = int(self.data.years[np.flatnonzero(years_with_data(self.data))[-_PERIODS:][0]])
        windows = Windows([self.data.select(years=(first, int(self.data.years[-1])))], torch.device("cpu"))
        deaths, exposure = weighted_counts(windows)
        middle = windows.middle
        deaths = deaths.sum(1)
        exposure = exposure.amax(1)
        knots, basis = slope_basis(middle)
        ages = len(middle)
        dynamics = trend_dynamics(
            middle,
            self.data.year_step,
            self.damping,
            middle.new_ones(1),
            assumed=True,
            cohorts=False,
            prior=self.prior,
        )
        rates = self.rate, self.rate + _STEP
        start = torch.cat(
            [first_state(deaths, exposure, middle, ages + 2 * len(knots), rate, self.prior) for rate in rates]
        )
        states = kalman_filter(deaths.repeat(2, 1, 1), exposure.repeat(2, 1, 1), start, dynamics)
        level, departure, long_run = (
            deque(states, 1)[0].state.diff(dim=0).split([ages, len(knots), len(knots)], 1)
        )
        return level, departure @ basis.T, long_run @ basis.T
