"""The random walks and the autoregressions of these models' indices [..., year], which may have gaps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mortnet.nn.walk import RandomWalk

# With fewer pairs of neighbouring years an autoregression is not estimated, and its phi is taken as 1.
_FEWEST_PAIRS = 3
#: The joint regression of two sexes needs this many pairs of neighbouring years.
FEWEST_JOINT_PAIRS = 10
_ROUNDS = 100
_RIDGE = 1e-12


def neighbours(known: Tensor) -> Tensor:
    """Mark the years [..., year but the first] that are known and follow a known year."""
    return known[..., 1:] & known[..., :-1]


def mean_step(index: Tensor, known: Tensor) -> Tensor:
    """Return the slope [...] of an index from its first known year to its last."""
    return RandomWalk.fit(index[..., None, :], known).drift[..., 0, 0]


def last_year(known: Tensor) -> Tensor:
    """Return the position of the last known year."""
    return known.shape[-1] - 1 - known.flip(-1).long().argmax(-1)


@dataclass(frozen=True)
class Autoregression:
    """A first-order autoregression: k(t) = constant + phi k(t - 1) + innovation."""

    constant: Tensor
    phi: Tensor

    @classmethod
    def by_least_squares(cls, index: Tensor, known: Tensor, *, about_mean: bool = False) -> "Autoregression":
        """Fit the autoregression by least squares.

        If `about_mean`, it reverts to the index's own mean and has no constant beyond that.
        """
        both = neighbours(known)
        before = index[..., :-1]
        after = index[..., 1:]
        centres = [_mean(index, known)] * 2 if about_mean else [_mean(before, both), _mean(after, both)]
        x, y = (
            (part - centre[..., None]) * both for part, centre in zip((before, after), centres, strict=True)
        )
        phi = (x * y).sum(-1) / (x.square().sum(-1) + _RIDGE)
        return cls(centres[1] - phi * centres[0], phi.where(both.sum(-1) >= _FEWEST_PAIRS, 1.0))

    @classmethod
    def given_walks(cls, index: Tensor, both: Tensor, walks: Tensor) -> "Autoregression":
        """Fit indices [..., 2, year] whose innovations are jointly normal with those of two random walks.

        `walks` is [..., 2, year but the first]. The method is iterated generalised least squares, in the
        years that `both` marks.

        The likelihood is that of the walks alone, times that of the indices given the walks' innovations. So
        the drifts stay the mean steps, and those innovations become regressors.
        """
        weight = both[..., None, :]
        shocks = walks.mT[..., None, :, :].expand(*index.shape[:-1], -1, -1)
        lagged = index[..., :-1, None]
        x = torch.cat([torch.ones_like(lagged), lagged, shocks], -1) * weight[..., None]
        y = index[..., 1:] * weight
        size = x.shape[-1]
        cross = torch.einsum("...ity,...jtz->...iyjz", x, x)
        target = torch.einsum("...ity,...jt->...iyj", x, y)
        precision = y.new_ones(2).diag().expand(*y.shape[:-1], 2)
        ridge = _RIDGE * y.new_ones(2 * size).diag()
        for _ in range(_ROUNDS):
            matrix = (cross * precision[..., :, None, :, None]).flatten(-2).flatten(-3, -2) + ridge
            right = (target * precision[..., :, None, :]).sum(-1).flatten(-2)
            coefficients = torch.linalg.solve_ex(matrix, right[..., None]).result.view(*y.shape[:-1], size)
            residual = y - (x @ coefficients[..., None])[..., 0]
            precision = torch.linalg.inv_ex(residual @ residual.mT + ridge[:2, :2]).inverse
        return cls(coefficients[..., 0], coefficients[..., 1])

    def bounded(self, index: Tensor, known: Tensor, most: float) -> "Autoregression":
        """Limit phi to `most` in size. An autoregression that is limited reverts to its index's mean."""
        phi = self.phi.clamp(-most, most)
        return Autoregression(self.constant.where(phi == self.phi, (1 - phi) * _mean(index, known)), phi)

    def innovations(self, index: Tensor) -> Tensor:
        return index[..., 1:] - self.constant[..., None] - self.phi[..., None] * index[..., :-1]


def _mean(values: Tensor, known: Tensor) -> Tensor:
    return (values * known).sum(-1) / known.sum(-1).clamp(min=1)
