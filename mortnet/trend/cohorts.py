"""How cohort effects go on after the data: they age, lose their single-year ripples, and come to rest."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.nn.differences import difference_matrix
from mortnet.trend.age_dynamics import Constants
from mortnet.trend.dynamics import ADULT, cohort_shift, taper

# The weight of second differences in the smoothing of single ages. It halves a wave that is 13 years long.
_SMOOTHING = 20.0


@dataclass(frozen=True)
class CohortCourse:
    """The course of cohort effects in a forecast.

    Most single-year ripples are errors in one birth year's exposure (Cairns, Blake, Dowd and Kessler 2016).
    They help to forecast the next published rates, but they are no change in mortality.
    """

    #: The matrix [age, age] that ages the effects by one period.
    shift: Tensor
    #: The matrix [age, age] that takes the ripples out of them.
    smoother: Tensor
    #: The years after which the ripples are gone, and after which the effects no longer move. Zero is never.
    cohort_years: Tensor
    #: The share [age] of the smooth effects' changes that reaches each age.
    cohort_taper: Tensor

    @classmethod
    def of(cls, middle: Tensor, step: int, prior: Constants) -> "CohortCourse":
        years = torch.stack(
            [prior[name] * middle.new_ones(()) for name in ("cohort.ripple_years", "cohort.years")]
        )
        return cls(cohort_shift(middle, step, prior), whittaker_smoother(middle), years, taper(middle, prior))

    def __call__(self, effect: Tensor, steps: int, step: int) -> Tensor:
        """Return the effects [..., age, step] that follow today's [..., age], in periods of `step` years."""
        ripple_years, moving_years = self.cohort_years.tolist()
        moving = min(steps, int(-(-moving_years // step))) if moving_years else steps
        aged = [effect]
        for _ in range(moving):
            aged.append(aged[-1] @ self.shift.T)
        course = torch.stack(aged, -1)
        years = step * torch.arange(moving + 1, dtype=effect.dtype, device=effect.device)
        if not (ripple_years or moving_years):
            return course[..., 1:]
        smooth = self.smoother @ course
        ripples = (course - smooth) * remaining(years, ripple_years)
        pace = self.cohort_taper[:, None] * remaining(years[:-1], moving_years).square()
        changes = pace * smooth.diff() + ripples.diff()
        return effect[..., None] + torch.nn.functional.pad(changes, (0, steps - moving)).cumsum(-1)


def remaining(years: Tensor, end: float) -> Tensor:
    """Return a share that falls from one to zero at the `end`, slowly at first. An `end` of zero is never."""
    return (1 - (years / end) ** 3).clamp(min=0) if end else torch.ones_like(years)


def whittaker_smoother(middle: Tensor) -> Tensor:
    """Return the matrix [age, age] of Whittaker's smoothing over single adult ages, which leaves groups."""
    curvature = difference_matrix(middle)
    is_single_adult = (middle[:-2] > ADULT) & (middle.diff()[:-1] <= 1)
    # Every difference counts alike, so an open group's has no more weight for its width.
    weight = is_single_adult / ((middle[2:] - middle[:-2]) / 2)
    identity = torch.ones_like(middle).diag()
    return torch.linalg.inv(identity + _SMOOTHING * (weight * curvature.T) @ curvature)
