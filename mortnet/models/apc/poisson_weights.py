"""The Poisson likelihood as weighted least squares, for the group penalty on small populations.

Near a count p, the likelihood of D deaths among E is that of a normal log(p / E) + (D - p) / p. That is
unbiased, zeros included, if p does not follow the cell's own noise; and exact if p = D. So p is the count
that a rough fit expects where that is small, and moves to the observed one as it grows.
"""

import torch
from torch import Tensor

from mortnet.data.log_rates import HALF_A_DEATH

# With this many expected deaths, p is halfway to the observed count.
_FEW_DEATHS = 20.0
# The variance of a log rate that no model explains. It stops cells with very many deaths from dominating.
_ROUGHNESS = 0.02**2
_ROUNDS = 5


def linearised(deaths: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
    """Return the working values and weights [member, age, year].

    The exposure is zero in cells without weight.
    """
    known = exposure > 0
    expected = exposure
    # The rough fit is a level for each age and one for each year.
    for axis in (2, 1) * _ROUNDS + (2,):
        seen, fitted = (part.sum(axis, keepdim=True) for part in (deaths, expected))
        expected = expected * seen.clamp(min=HALF_A_DEATH) / fitted.where(fitted > 0, 1.0)
    point = expected.lerp(deaths, expected / (expected + _FEW_DEATHS)).where(known, 1.0)
    values = ((point / exposure.where(known, 1.0)).log() + (deaths - point) / point).where(known, torch.nan)
    weight = expected / (1 + _ROUGHNESS * expected)
    total = weight.sum((1, 2), keepdim=True)
    return values, weight * known.sum((1, 2), keepdim=True) / total.where(total > 0, 1.0)
