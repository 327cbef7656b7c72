"""How log death rates change from year to year, and how alike neighbouring ages change.

Sizes are standard deviations for one year at volatility 1, and reaches are in years of age.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.age_correlation import matern, positions
from mortnet.kernels.kalman import Dynamics
from mortnet.trend.priors import CONSTANTS, ORIGINAL_PRIOR, constants

#: A constant, or a parameter that is being trained.
Number = Tensor | float
#: Those of a prior, by the names that `settings.priors` explains.
Constants = Mapping[str, Number]
#: For the filters that serve every model, whose forecasts must stay as they are.
ORIGINAL: Constants = constants(ORIGINAL_PRIOR)


@dataclass(frozen=True)
class AgeCovariance:
    """A change that is common to all ages, one that is smooth over age, and one that is each age's own."""

    common: Number
    smooth: Number
    length_scale: Number
    own: Number = 0.0

    @classmethod
    def of(cls, prior: Constants, name: str) -> "AgeCovariance":
        return cls(*(prior.get(f"{name}.{key}", 0.0) for key in ("common", "smooth", "reach", "own")))

    def matrix(self, position: Tensor) -> Tensor:
        own = (self.own**2 * torch.ones_like(position)).diag()
        return self.common**2 + self.smooth**2 * matern(position, self.length_scale) + own


_FIRST_RESIDUAL = AgeCovariance(0.1, 0.1, 10, 0.03)


def prior_tensor(prior: Constants, like: Tensor) -> Tensor:
    """[constant], as a model keeps those that it used."""
    return like.new_tensor([prior[name] for name in CONSTANTS])


def residual_dynamics(middle: Tensor, step: int) -> Dynamics:
    """For what a model has left unexplained: levels alone, which start near zero."""
    position = positions(middle)
    same = torch.ones_like(middle).diag()
    level, cohort, noise = (
        AgeCovariance.of(ORIGINAL, name).matrix(position) for name in ("level", "cohort", "noise")
    )
    walk = step * (level + cohort)
    shock = noise + ORIGINAL["birth_year"] ** 2 * same
    learning = ORIGINAL["learning_rate"], ORIGINAL["break_size"]
    return Dynamics(same, same, _FIRST_RESIDUAL.matrix(position), 0 * same, walk, shock, *learning)
