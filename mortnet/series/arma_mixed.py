"""Fits a batch of ARMA models of mixed orders, by a quasi-Newton method that needs few evaluations."""

import torch
from torch import Tensor

from mortnet.kernels.batching import CACHE_BYTES, chunks, nonzero_indices
from mortnet.series.arma_likelihood import LIMIT, Profile, Sample

#: The highest order of either part. Parameters are [member, 2 HIGHEST]: the autoregression's, then the rest.
HIGHEST = 5

# The step of the forward differences that give the gradient.
_SPACING = 1e-6
_MAX_EVALUATIONS = 80
# Armijo's condition: a step must deliver this share of the fall that the gradient promises.
_ARMIJO_SHARE = 1e-4
# A step that fails that condition is multiplied by this.
_BACKTRACKING = 0.3


def fit_mixed(sample: Sample, start: Tensor, used: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Optimise the `used` parameters by BFGS, and return them and whether each member converged.

    A member has converged when a step promises to gain less than `tolerance`.
    """
    best = start * used
    running = nonzero_indices(used.any(1))
    converged = ~used.any(1)
    if not len(running):
        return best, converged
    sample = sample.take(running)
    point = best[running]
    used = used[running]
    evaluate = _Differences(sample, used)
    cost, gradient = evaluate(point)
    # Near white noise, each partial autocorrelation has the variance 1/n and is independent of the others.
    inverse = torch.diag_embed(used / (2 * sample.within.sum(1, keepdim=True).to(point)))
    length = torch.ones_like(cost)
    for _ in range(_MAX_EVALUATIONS):
        step = -(inverse @ gradient[..., None])[..., 0]
        step = step * (length / step.abs().amax(1).clamp(min=1))[:, None]
        step = (point + step).clamp(-LIMIT, LIMIT) - point
        promised = -(gradient * step).sum(1)
        new_cost, new_gradient = evaluate(point + step)
        good = cost - new_cost >= _ARMIJO_SHARE * promised.abs()
        inverse = _bfgs_update(inverse, step, new_gradient - gradient)
        point = point + step * good[:, None]
        cost = new_cost.where(good, cost)
        gradient = new_gradient.where(good[:, None], gradient)
        length = (_BACKTRACKING * length).where(~good, 1.0)
        going = promised.abs() > tolerance
        best[running] = point
        converged[running] = ~going
        if not len(left := nonzero_indices(going)):
            break
        if len(left) < len(running):
            running, point, used, cost, gradient, inverse, length = (
                state[left] for state in (running, point, used, cost, gradient, inverse, length)
            )
            sample = sample.take(left)
            evaluate = _Differences(sample, used)
    return best, converged


def profile(sample: Sample, point: Tensor) -> Profile:
    """Return the profile likelihood at `point`, without the coefficients that no member has."""
    return _profile(sample, point, *_orders(point != 0).tolist())


def _orders(used: Tensor) -> Tensor:
    """Return the highest p and the highest q among the members."""
    return (used.unflatten(1, (2, HIGHEST)).any(0) * torch.arange(1, HIGHEST + 1, device=used.device)).amax(1)


def _profile(sample: Sample, point: Tensor, p: int, q: int) -> Profile:
    return Profile(sample, point[:, :p], point[:, HIGHEST : HIGHEST + q])


def cache_chunks(sample: Sample, members: int) -> list[slice]:
    """Split that many members into batches that fit the cache."""
    return chunks(members, 16 * sample.values[0].nbytes, sample.values.device, CACHE_BYTES)


class _Differences:
    """Evaluates the cost and its forward-difference gradient in the `used` parameters.

    The points to try are arranged once.
    """

    def __init__(self, sample: Sample, used: Tensor) -> None:
        self._sample = sample
        self._used = used
        self._member, self._moved = torch.nn.functional.pad(used, (0, 1), value=True).nonzero().T
        axes = self._moved[:, None] == torch.arange(2 * HIGHEST, device=used.device)
        self._shift = _SPACING * axes.to(sample.values)
        self._pieces = cache_chunks(sample, len(axes))
        self._orders = torch.stack([_orders(used[self._member[part]]) for part in self._pieces]).tolist()

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        points = point[self._member] + self._shift
        costs = point.new_zeros(len(point), 2 * HIGHEST + 1)
        costs[self._member, self._moved] = torch.cat(
            [
                _profile(self._sample.take(self._member[part]), points[part], *orders).cost
                for part, orders in zip(self._pieces, self._orders, strict=True)
            ]
        )
        gradient = ((costs[:, :-1] - costs[:, -1:]) / _SPACING).nan_to_num(0, 0, 0)
        # A parameter at its limit stays fixed if the gradient points beyond that limit.
        return costs[:, -1], gradient * (self._used & ~((point.abs() >= LIMIT) & (point * gradient < 0)))


def _bfgs_update(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Return the BFGS update of the inverse Hessian, or the old one where the curvature is not positive."""
    curvature = (step * change).sum(1)[:, None, None]
    pulled = inverse @ change[..., None]
    column = step[..., None]
    mixed = pulled * step[:, None]
    update = ((1 + change[:, None] @ pulled / curvature) * column * column.mT - mixed - mixed.mT) / curvature
    return inverse + update.where(curvature > 1e-12, 0.0)
