"""How improvements pass from their initial values to the long-term rate."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

#: From this age on, nothing improves in the long run.
NO_IMPROVEMENT = 110
# These are pairs of an age and a value, interpolated linearly. They give the share of the long-term rate, and
# the years that each part takes to converge.
_TAPER = ((85, 1), (NO_IMPROVEMENT, 0))
_AGE_PERIOD_YEARS = ((50, 10), (60, 20), (80, 20), (95, 5))
_COHORT_YEARS = ((20, 10), (50, 40), (60, 40), (95, 5), (105, 5), (NO_IMPROVEMENT, 0))
# The Gompertz curve that stands for the ages within an open group: an age, the rate there, and the slope.
_TAIL_AGE = 85
_TAIL_RATE = 0.1
_TAIL_SLOPE = 0.1


def long_run_shares(ages: Tensor, open_from: int | None) -> Tensor:
    """Return the share [age] of the long-term rate at these ages, of which the last may be an open group's.

    An open group's rate is one over its life expectancy. That rate falls more slowly than the rates within
    the group, since the group grows older as mortality falls. The group's share is the rise in log life
    expectancy on a standard Gompertz curve.
    """
    shares = _interpolated(ages, _TAPER)
    if open_from is None:
        return shares
    # The grid is in tenths of a year, for as long as anyone lives.
    within = open_from + (torch.arange(1200, dtype=ages.dtype, device=ages.device) + 0.5) / 10
    hazard = _TAIL_RATE * (_TAIL_SLOPE * (within - _TAIL_AGE)).exp() / 10
    cumulative_hazard, improving_hazard = (
        part.cumsum(0) - part / 2 for part in (hazard, hazard * _interpolated(within, _TAPER))
    )
    return torch.cat([shares[:-1], ((-cumulative_hazard).softmax(0) * improving_hazard).sum(0, keepdim=True)])


@dataclass(frozen=True)
class Improvements:
    """The yearly falls in the log rates, by the age in the last year of the data."""

    ages: Tensor  # [age]: the mean of each group's single ages
    age_period: Tensor  # [..., age] each
    cohort: Tensor
    #: The long-term rate [age] that `age_period` converges to.
    target: Tensor
    #: A factor on the periods of convergence.
    stretch: float

    @property
    def age_period_years(self) -> Tensor:
        return self.stretch * _interpolated(self.ages, _AGE_PERIOD_YEARS)

    @property
    def cohort_years(self) -> Tensor:
        return self.stretch * _interpolated(self.ages, _COHORT_YEARS)

    def ahead(self, years: int) -> Tensor:
        """Return the improvements [..., age, year] of the coming years.

        The cohort part ages with its cohort, and new cohorts have none.
        """
        ahead = torch.arange(1, years + 1, dtype=self.ages.dtype, device=self.ages.device)
        gap = (self.age_period - self.target)[..., None]
        along_age = self.target[:, None] + gap * _remaining_share(ahead, self.age_period_years[:, None])
        group_at_start = (self.ages[:, None, None] - ahead[:, None] >= self.ages).sum(2) - 1
        group = group_at_start.clamp(min=0)
        along_cohort = self.cohort[..., group] * _remaining_share(ahead, self.cohort_years[group])
        return along_age + along_cohort * (group_at_start >= 0)


def _remaining_share(ahead: Tensor, period: Tensor) -> Tensor:
    """Return h(u) = 1 - 3u^2 + 2u^3 for u = ahead / period, and zero once the period is over."""
    gone = ahead / period.maximum(ahead)
    return 1 - 3 * gone**2 + 2 * gone**3


def _interpolated(ages: Tensor, points: tuple[tuple[int, int], ...]) -> Tensor:
    """Interpolate linearly between the points, with constant values beyond them."""
    values = torch.full_like(ages, points[0][1])
    for (first, before), (last, after) in pairwise(points):
        values = values + (after - before) * ((ages - first) / (last - first)).clamp(0, 1)
    return values
