"""Fits a batch of ARMA models of mixed orders, by a quasi-Newton method that needs few evaluations."""

import torch
from torch import Tensor

from mortnet.kernels.progress import CACHE_BYTES, chunks
from mortnet.series.arma_likelihood import LIMIT, Profile, Sample

#: The highest order of either part. Parameters are [member, 2 HIGHEST]: the autoregression's, then the rest.
HIGHEST = 5

# Of the forward differences that give the gradient.
_SPACING = 1e-6
_MAX_EVALUATIONS = 80
# Armijo's share of the fall that the gradient promises, and the cut in a step that fails to reach it.
_ENOUGH, _SHORTER = 1e-4, 0.3


def fit_mixed(sample: Sample, start: Tensor, used: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The best of the `used` parameters by BFGS, and whether a step promised to gain under `tolerance`."""
    best, running = start * used, used.any(1).nonzero()[:, 0]
    settled = ~used.any(1)
    if not len(running):
        return best, settled
    sample, point, used = sample.take(running), best[running], used[running]
    cost, gradient = _cost_and_gradient(sample, point, used)
    # Near white noise, each partial autocorrelation has the variance 1/n and is independent of the others.
    inverse = torch.diag_embed(used / (2 * sample.within.sum(1, keepdim=True).to(point)))
    length = torch.ones_like(cost)
    for _ in range(_MAX_EVALUATIONS):
        step = -(inverse @ gradient[..., None])[..., 0]
        step = step * (length / step.abs().amax(1).clamp(min=1))[:, None]
        step = (point + step).clamp(-LIMIT, LIMIT) - point
        promised = -(gradient * step).sum(1)
        new_cost, new_gradient = _cost_and_gradient(sample, point + step, used)
        good = cost - new_cost >= _ENOUGH * promised.abs()
        inverse = _updated(inverse, step, new_gradient - gradient)
        point, cost = point + step * good[:, None], new_cost.where(good, cost)
        gradient, length = new_gradient.where(good[:, None], gradient), (_SHORTER * length).where(~good, 1.0)
        going = promised.abs() > tolerance
        best[running], settled[running] = point, ~going
        if not going.any():
            break
        sample = sample.take(going)
        running, point, used, cost, gradient, inverse, length = (
            state[going] for state in (running, point, used, cost, gradient, inverse, length)
        )
    return best, settled


def profile(sample: Sample, point: Tensor) -> Profile:
    """With no more coefficients than some member has."""
    halves = point.unflatten(1, (2, HIGHEST))
    p, q = ((halves != 0).any(0) * torch.arange(1, HIGHEST + 1, device=point.device)).amax(1).tolist()
    return Profile(sample, halves[:, 0, :p], halves[:, 1, :q])


def pieces(sample: Sample, members: int) -> list[slice]:
    return chunks(members, 16 * sample.values[0].nbytes, CACHE_BYTES)


def _cost_and_gradient(sample: Sample, point: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    member, moved = torch.nn.functional.pad(used, (0, 1), value=True).nonzero().T
    points = point[member] + _SPACING * (moved[:, None] == torch.arange(2 * HIGHEST, device=point.device)).to(
        point
    )
    costs = point.new_zeros(len(point), 2 * HIGHEST + 1)
    parts = [profile(sample.take(member[part]), points[part]).cost for part in pieces(sample, len(member))]
    costs[member, moved] = torch.cat(parts)
    gradient = ((costs[:, :-1] - costs[:, -1:]) / _SPACING).nan_to_num(0, 0, 0)
    # A parameter that presses on its limit takes no part.
    return costs[:, -1], gradient * (used & ~((point.abs() >= LIMIT) & (point * gradient < 0)))


def _updated(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Left as it is where the cost did not curve upwards."""
    curve, pulled = (step * change).sum(1)[:, None, None], inverse @ change[..., None]
    column, mixed = step[..., None], pulled * step[:, None]
    update = ((1 + change[:, None] @ pulled / curve) * column * column.mT - mixed - mixed.mT) / curve
    return inverse + update.where(curve > 1e-12, 0.0)
