"""How log death rates change from year to year, and how alike neighbouring ages change.

Sizes are standard deviations for one year at volatility 1, and length scales are in years of age.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.kernels.age_correlation import matern, positions
from mortnet.nn.kalman import Dynamics
from mortnet.trend.priors import CONSTANTS, ORIGINAL_PRIOR, constants

#: A constant, or a parameter that is being trained.
Number = Tensor | float
#: The constants of a prior, by the names that docs/prior.md explains.
Constants = Mapping[str, Number]
#: The original prior. The filters that serve every model use it, since their forecasts must not change.
ORIGINAL: Constants = constants(ORIGINAL_PRIOR)


@dataclass(frozen=True)
class AgeCovariance:
    """The covariance over age of a random change, which is the sum of three independent parts.

    One part is common to all ages, one is smooth over age, and one is each age's own. `common`, `smooth` and
    `own` are their standard deviations.
    """

    common: Number
    smooth: Number
    length_scale: Number
    own: Number = 0.0

    @classmethod
    def of(cls, prior: Constants, name: str) -> "AgeCovariance":
        """Read the covariance of that name from a prior, whose keys call the length scale `reach`."""
        return cls(*(prior.get(f"{name}.{key}", 0.0) for key in ("common", "smooth", "reach", "own")))

    def matrix(self, position: Tensor) -> Tensor:
        """Return the covariance matrix [age, age] at these positions."""
        own = (self.own**2 * torch.ones_like(position)).diag()
        return self.common**2 + self.smooth**2 * matern(position, self.length_scale) + own


_FIRST_RESIDUAL = AgeCovariance(0.1, 0.1, 10, 0.03)


def prior_tensor(prior: Constants, like: Tensor) -> Tensor:
    """Return a prior's constants as a tensor [constant], the form in which a fitted model keeps them."""
    return like.new_tensor([prior[name] for name in CONSTANTS])


class _LevelDynamics(Dynamics):
    """Dynamics whose state is the levels alone, so that both of their matrices are the identity."""

    def moved(self, rows: Tensor) -> Tensor:
        return rows

    def carried(self, covariance: Tensor) -> Tensor:
        return covariance.clone(memory_format=torch.contiguous_format)

    def read(self, rows: Tensor) -> Tensor:
        return rows.clone(memory_format=torch.contiguous_format)


def residual_dynamics(middle: Tensor, step: int) -> Dynamics:
    """Return the dynamics of a model's residuals. The state holds only levels, which start near zero."""
    position = positions(middle)
    same = torch.ones_like(middle).diag()
    level, cohort, noise = (
        AgeCovariance.of(ORIGINAL, name).matrix(position) for name in ("level", "cohort", "noise")
    )
    walk = step * (level + cohort)
    shock = noise + ORIGINAL["birth_year"] ** 2 * same
    learning = ORIGINAL["learning_rate"], ORIGINAL["break_size"]
    return _LevelDynamics(same, same, _FIRST_RESIDUAL.matrix(position), 0 * same, walk, shock, *learning)
